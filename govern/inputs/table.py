"""Read a recorded signal from a CSV file, as loggers, pandas and spreadsheets save them.

Nothing that the file states is ignored, and what can be read in two ways gets a message.
"""

import csv
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..loop.signals import Array, Signals
from .columns import Columns, columns_of, looked_for, name_of
from .numbers import NUMBER, QUANTITY, Cell, decimal_mark, plain_number
from .sheet import Sheet, sheet_of
from .text import table_text
from .times import Times, is_stamp, of_numbers, of_stamps
from .units import Conversion, conversion, measures

_UNIT_IN_TITLE = re.compile(r"(?:\bin\s+|\bunits?\W+|[(\[])([^\s,;()\[\]]+)", re.IGNORECASE)


class Table(NamedTuple):
    """Rows of the time in s and then the signals, each in its own unit."""

    rows: Array
    warnings: list[str]


def read_table(data: bytes, signals: Signals, duration: float) -> Table:
    """The run's duration, in s, tells a time of day or a Unix stamp from a time into the run."""
    try:
        sheet = sheet_of(table_text(data), looked_for(signals))
    except csv.Error as error:
        raise InputError(f"It is not a table: {error}.") from error
    columns = columns_of(sheet, signals)
    used = [_filled(sheet, k) for k in (columns.time, *columns.values)]
    _require_whole_numbers(sheet, [columns.time, *columns.values])
    mark = decimal_mark([cell for cells in used for cell in cells], sheet.delimiter)
    times = _times(sheet, columns, mark, duration)
    for k in np.flatnonzero(np.diff(times.seconds) < 0)[:1]:
        raise InputError(
            f"On line {used[0][k + 1].line} the time goes back. Sort the rows by time."
        )
    table = [times.seconds]
    entries = [(signal, label) for signal in signals for label in signal.labels]
    for (signal, label), column, cells in zip(entries, columns.values, used[1:], strict=True):
        stated = columns.headings[column].conversion(signal.unit, name_of(signal), label)
        numbers, unit = _numbers(sheet, cells, mark, stated, signal.unit, label)
        factor, offset = unit or Conversion()
        table.append([factor * float(number) + offset for number in numbers])
    rows = np.array(table).T
    for k in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
        raise InputError(f"On line {used[0][k].line} a number is too large.")
    return Table(rows, [*columns.warnings, *filter(None, [times.warning])])


def _filled(sheet: Sheet, column: int) -> list[Cell]:
    cells = sheet.column(column)
    for line in [line for line, text in cells if not text][:1]:
        raise InputError(f"Line {line} has an empty cell. Fill it in, or delete the row.")
    return cells


def _require_whole_numbers(sheet: Sheet, used: list[int]) -> None:
    """Under time,goal,note the row 10,1,200 may hold a goal of 1200."""
    for column in used if sheet.delimiter == "," else ():
        beside = [cell for cell in sheet.column(column + 1) if NUMBER.fullmatch(cell.text)]
        if column + 1 not in used and 2 * len(beside) < len(sheet.data):
            whole = {line: text for line, text in sheet.column(column) if "." not in text}
            for line, text in [cell for cell in beside if cell.line in whole][:1]:
                raise InputError(
                    f"On line {line}, {whole[line]},{text} can be read in two ways: as one number "
                    "with a comma, or as two cells. Write the number with a decimal point."
                )


def _times(sheet: Sheet, columns: Columns, mark: str, duration: float) -> Times:
    cells, heading = sheet.column(columns.time), columns.headings[columns.time]
    says = heading.text.lower()
    if is_stamp(cells[0].text):
        if columns.date is not None and not re.search(r"\d[-/.]\w+[-/.]\d", cells[0].text):
            dates = _filled(sheet, columns.date)
            cells = [Cell(c.line, f"{d.text} {c.text}") for d, c in zip(dates, cells, strict=True)]
        units = [text for text in (*heading.stated, *heading.words[-1:]) if text.lower() != "time"]
        clock = [conversion(u, "s", "the time").factor for u in units if measures(u, "s")]
        return of_stamps(cells, next(iter(clock), None), says, duration)
    stated = heading.conversion("s", (), "the time")
    numbers, unit = _numbers(sheet, cells, mark, stated, "s", "the time")
    if re.search(r"\b(h+:m+|m+:s+)", says):
        raise InputError(
            f"The times are plain numbers, but their heading is {heading.text[:40]!r}."
        )
    return of_numbers(numbers, unit and unit.factor, says.replace("_", " "), duration)


def _numbers(
    sheet: Sheet, cells: list[Cell], mark: str, stated: Conversion | None, wanted: str, what: str
) -> tuple[list[str], Conversion | None]:
    """The column's numbers, and their unit: the heading's, or one after each number."""
    found = [QUANTITY.fullmatch(text) for _, text in cells]
    units = [quantity[2] if quantity else None for quantity in found]
    for cell, unit, quantity in zip(cells, units, found, strict=True):
        if quantity and unit != units[0]:
            odd = cell if unit else cells[0]
            raise InputError(
                f"On line {odd.line}, {odd.text[:40]!r} is not a plain number, nor in the unit of "
                "the rest of its column. Put the unit in the heading."
            )
    numbers = [
        plain_number(Cell(line, quantity[1] if quantity else text), mark)
        for (line, text), quantity in zip(cells, found, strict=True)
    ]
    if units[0]:
        own = conversion(units[0], wanted, what)
        if stated not in (None, own):
            raise InputError(f"The cells of {what} are in {units[0]}, unlike their heading.")
        return numbers, own
    if stated is None:
        _require_no_unit_in_title(sheet, wanted, what)
    return numbers, stated


def _require_no_unit_in_title(sheet: Sheet, wanted: str, what: str) -> None:
    for row in (*sheet.title, *sheet.below):
        for unit in _UNIT_IN_TITLE.findall(" ".join(row.cells)[:1000]):
            unit = unit.rstrip(".:")
            if measures(unit, wanted) and conversion(unit, wanted, what) != Conversion():
                raise InputError(
                    f"Line {row.line} speaks of {unit}, so {what} can be read in two ways. State "
                    f"its unit in its heading, as in ({unit}) or ({wanted or '-'})."
                )
