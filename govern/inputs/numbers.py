"""Numbers with a decimal point or a decimal comma, and with or without grouped thousands."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError

_NUMBER = r"[+-]?(?:\d{1,3}(?:[ '\u2019]\d{3})+[\d.,]*|\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?"
NUMBER = re.compile(_NUMBER, re.ASCII)
QUANTITY = re.compile(
    rf"({_NUMBER})(?: ?([A-Za-z%°\u00b5\u03bc\u03a9][^:;,|\t]{{0,20}}))?", re.ASCII
)
NO_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|#?n/a|null|#[a-z/0]+[!?]|###+", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand times 1.234, or equal


def _written_with(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+"
    return re.compile(rf"[+-]?(?:{whole})(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?", re.ASCII)


_STYLES = {".": _written_with(".", ","), ",": _written_with(",", ".")}


class Cell(NamedTuple):
    line: int
    text: str


def decimal_mark(cells: Sequence[Cell], delimiter: str) -> str:
    """The one mark with which all the numbers among these cells can be read."""
    marked = [
        Cell(line, found[1])
        for line, text in cells
        if ("," in text or "." in text) and (found := QUANTITY.fullmatch(text))
    ]
    marked = [cell for cell in marked if any(s.fullmatch(cell.text) for s in _STYLES.values())]
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    fits = [m for m in (usual, other) if all(_STYLES[m].fullmatch(text) for _, text in marked)]
    if len(fits) == 2:
        doubtful = [cell for cell in marked if other in cell.text]
    else:
        # A lone 1,234 among decimal points may be a slip of the hand, unless others are grouped.
        group = "." if fits == [","] else ","
        doubtful = [cell for cell in marked if group in cell.text]
        if fits and not all(_EITHER.fullmatch(text) for _, text in doubtful):
            doubtful = []
    for line, text in doubtful[:1]:
        raise InputError(
            f"On line {line}, {text[:40]!r} is ambiguous: it can be read in two ways. Save the "
            "numbers with one decimal mark, and no grouping of thousands."
        )
    return fits[0]


def plain_number(cell: Cell, mark: str) -> str:
    """As Python writes it."""
    if NUMBER.fullmatch(cell.text) and _STYLES[mark].fullmatch(cell.text):
        text = re.sub(rf"[^\d{mark}eE+-]", "", cell.text).replace(mark, ".")
        if math.isfinite(float(text)):
            return text
    raise InputError(f"On line {cell.line}, {cell.text[:40]!r} is not a number. Correct it.")
