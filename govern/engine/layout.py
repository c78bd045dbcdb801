"""All that a caller needs to know of a Program in order to run its compiled code."""

import json
from typing import Any

from ..errors import ModelError, suggestion


class Layout:
    """Where its variables lie, and the numbers of its blocks."""

    def __init__(self) -> None:
        self.spans: dict[str, slice] = {}
        self.size = 0
        self.block_numbers: dict[str, int] = {}  # of those that have been written
        self.notes: dict[str, Any] = {}
        """Whatever else its author leaves for its callers. It must suit JSON."""

    def span(self, name: str) -> slice:
        """Where a variable lies in the program's memory."""
        if name not in self.spans:
            raise ModelError(f"There is no variable {name}. {suggestion(name, self.spans)}")
        return self.spans[name]

    def length(self, name: str) -> int:
        """That of a variable, or 0 if there is none of this name."""
        span = self.spans.get(name, slice(0, 0))
        return int(span.stop - span.start)

    def number(self, block: str) -> int:
        """The number of a block that has been written."""
        if block not in self.block_numbers:
            raise ModelError(f"There is no block {block}. {suggestion(block, self.block_numbers)}")
        return self.block_numbers[block]

    def has_block(self, name: str) -> bool:
        return name in self.block_numbers

    def as_text(self) -> str:
        ends = {name: (span.start, span.stop) for name, span in self.spans.items()}
        return json.dumps([ends, self.size, self.block_numbers, self.notes])

    @staticmethod
    def from_text(text: str) -> "Layout":
        layout = Layout()
        ends, layout.size, layout.block_numbers, layout.notes = json.loads(text)
        layout.spans = {name: slice(*both) for name, both in ends.items()}
        return layout
