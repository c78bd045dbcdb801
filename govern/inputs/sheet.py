"""Cut a CSV file into its title, its headings and its rows of data."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError
from .numbers import NO_VALUE, NUMBER, QUANTITY, Cell
from .times import is_stamp

_DELIMITERS = ";\t,| "
_MOST_TITLE_ROWS = 100
_COMMENT = re.compile(r"(#+|%|//)\s*")
_TOTAL = re.compile(r"(grand )?totals?|sum|subtotal|average|mean|count|rows", re.IGNORECASE)
# Between spaces, a bracket stays with the word before it, and a time with its date.
_SPACED = re.compile(
    r'"([^"]*)"|((?:\d{4}-\d\d-\d\d (?=\d\d:))?[^\s"]+(?: [(\[][^()\[\]]{0,30}[)\]])?)'
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False
    has_open_quote: bool = False  # which has swallowed the rows after it

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """`headings` may be empty. `below` are the rows between them and the data, such as units."""

    delimiter: str
    title: list[Row]
    headings: Row
    below: list[Row]
    data: list[Row]

    def column(self, index: int) -> list[Cell]:
        return [Cell(row.line, row.at(index)) for row in self.data]


def is_value(text: str) -> bool:
    return bool(QUANTITY.fullmatch(text)) or is_stamp(text)


def sheet_of(text: str, known: Callable[[str], bool]) -> Sheet:
    """`known` tells whether a cell is a heading that is looked for."""
    counts = {d: sum(map(_is_data, _rows(text[:20_000], d))) for d in _DELIMITERS}
    delimiter = next(d for d, count in counts.items() if 2 * count >= max(counts.values()))
    rows = _rows(text, delimiter)
    for row in [row for row in rows if row.has_open_quote][:1]:
        raise InputError(f"On line {row.line} a quote opens, and takes in the next rows. Close it.")
    first = _first_of_data(rows, known)
    above, data = rows[:first], [row for row in rows[first:] if not row.is_comment]
    while not any(map(is_value, data[-1].cells)) and sum(map(bool, data[-1].cells)) == 1:
        data.pop()  # a last word, such as "End of log"
    while _TOTAL.fullmatch(next(filter(None, data[-1].cells)).rstrip(":")) and data[1:]:
        data.pop()
    valued = [k for k, cell in enumerate(data[0].cells) if is_value(cell)]
    above = [_as_headings(row, delimiter, data[0]) for row in above]
    place = _place_of_headings(above, valued, known)
    headings = Row(0, []) if place is None else above[place]
    title, below = (above, []) if place is None else (above[:place], above[place + 1 :])
    # A first row of data with a bad cell must not pass for a title.
    for row in [*title[-1:], *title] if place is None else [*below, headings]:
        suspects = row.cells if row is above[-1] or row in below else row.cells[: valued[0] + 1]
        if not row.is_comment and len(row.cells) > 1 and any(map(_is_plain_value, suspects)):
            shown = delimiter.join(row.cells)[:60]
            raise InputError(f"Line {row.line}, {shown!r}, lacks a number in some column.")
    data = [row for row in data if row.cells != headings.cells]  # as where two logs were joined
    sheet = Sheet(delimiter, title, headings, below, data)
    _require_aligned(sheet)
    return sheet


def _rows(text: str, delimiter: str) -> list[Row]:
    """Those that are not empty. A comment is one cell, with its mark."""
    lines, comments = [], []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        bare = line.strip()
        if _COMMENT.match(bare) and not NO_VALUE.fullmatch(bare.split(delimiter)[0]):
            comments.append(Row(number, [bare], True))
            line = "\n"
        lines.append(line if '"' in line else re.sub(r"(?<=\d)\s+# .*", "", line))
    if delimiter == " ":
        found = ((n, [a or b for a, b in _SPACED.findall(x)]) for n, x in enumerate(lines, 1))
        rows = [Row(number, cells) for number, cells in found]
    else:
        reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
        start = 1
        for cells in reader:
            inner = [line for cell in cells for line in cell.split("\n")[1:] if line]
            swallows = any(_is_data(Row(0, line.split(delimiter))) for line in inner)
            rows.append(Row(start, [cell.strip() for cell in cells], False, swallows))
            start = reader.line_num + 1
    return sorted([*comments, *(row for row in rows if any(row.cells))])


def _is_plain_value(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or NO_VALUE.fullmatch(text)) or is_stamp(text)


def _is_data(row: Row) -> bool:
    return not row.is_comment and sum(map(is_value, row.cells)) >= 2


def _first_of_data(rows: list[Row], known: Callable[[str], bool]) -> int:
    """A title may hold numbers too, but then headings follow it, and rows of another shape."""

    def shape(row: Row) -> list[tuple[bool, bool]]:
        return [(is_value(cell), is_stamp(cell)) for cell in _trimmed(row.cells)]

    first = next((k for k, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise InputError("No row holds a time and a value.")
    for k in range(first + 1, min(len(rows) - 1, first + _MOST_TITLE_ROWS)):
        if sum(map(known, rows[k].cells)) > 1 and not any(map(is_value, rows[k].cells)):
            later = next((j for j in range(k, len(rows)) if _is_data(rows[j])), first)
            is_repeat = any(row.cells == rows[k].cells for row in rows[:first])
            same = any(shape(row) == shape(rows[later]) for row in rows[first:k])
            return first if is_repeat or same else later
    return first


def _as_headings(row: Row, delimiter: str, first: Row) -> Row:
    """A comment may hold the headings, as NumPy writes them, and with another delimiter."""
    if not row.is_comment and (len(row.cells) > 1 or delimiter == " "):
        return row
    text, width = row.cells[0], len(_trimmed(first.cells))
    for bare in (_COMMENT.sub("", text, count=1) if row.is_comment else text, text):
        for other in delimiter + _DELIMITERS:
            for found in _rows("x" + bare, other)[:1]:
                if len(_trimmed(found.cells)) == width:
                    cells = [found.cells[0][1:].strip('"'), *found.cells[1:]]
                    return Row(row.line, cells, row.is_comment or other != delimiter)
    return row


def _place_of_headings(
    above: list[Row], valued: list[int], known: Callable[[str], bool]
) -> int | None:
    """The row that names the most of what is looked for; or else the last that is full."""
    full = [
        k
        for k, row in enumerate(above)
        if len(row.cells) > 1 and (all(map(row.at, valued[1:])) or sum(map(bool, row.cells)) > 1)
    ]
    scores = {k: sum(map(known, above[k].cells)) for k in full}
    if any(scores.values()):
        return max(reversed(full), key=lambda k: (not _is_prose(above[k]), scores[k]))
    plain = [k for k in full if not _is_prose(above[k]) and all(map(above[k].at, valued[1:]))]
    bracketed = plain[1:] and all(c[:1] in "([" for c in above[plain[-1]].cells)
    return plain[-2 if bracketed else -1] if plain else None


def _is_prose(row: Row) -> bool:
    """Whether it is a setting or a sentence above the table, such as "Start time: 14:30"."""
    return any(map(_is_plain_value, row.cells)) or row.cells[0].endswith((":", "="))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _require_aligned(sheet: Sheet) -> None:
    """A comma inside a number or a note moves every later cell into the wrong column."""
    named = _trimmed(sheet.headings.cells)
    # Without headings, the cells that count are the numbers.
    widths = [
        len(_trimmed(row.cells if named else [cell * is_value(cell) for cell in row.cells]))
        for row in sheet.data
    ]
    usual = len(named) or min(width for width in widths if width > 1)
    for row, width in zip(sheet.data, widths, strict=True):
        if width > usual:
            raise InputError(
                f"Line {row.line} has {width} cells, but there are {usual} columns. If a number "
                "has a comma in it, part the cells with ; or put it in quotes."
            )
        if sheet.delimiter == " " and width < usual:
            raise InputError(f"Line {row.line} has too few cells to tell which is which.")
