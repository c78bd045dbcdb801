"""Which column is the time, and which holds each entry of the signals."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..loop.signals import Signal, Signals
from .headings import ASKED, OBSERVED, TIME, Heading, heading_of, words_of
from .sheet import Sheet, is_value
from .times import DATE, is_stamp
from .units import is_unit, measures

_COUNTERS = {
    *("", "index", "idx", "unnamed 0", "no", "nr", "row", "line", "id", "record"),
    *("sample", "step", "frame", "tick", "iteration", "k", "n"),
}
_AXES = ("x", "y", "z")
# How surely a heading names the time: "sim time", "minutes", "timestamp", "t", "time", "elapsed".
_HINT, _BARE_UNIT, _STAMP = 1, 2, 3
_PLAINER = {"t": 4, "time": 5, "Time": 5, "TIME": 5, "times": 5}
_ELAPSED = 6


@dataclass(frozen=True)
class Columns:
    """`date` is the column beside the time that holds its dates, if there is one."""

    headings: list[Heading]
    time: int
    date: int | None
    values: list[int]
    warnings: list[str]


def name_of(signal: Signal) -> tuple[str, ...]:
    return tuple(word.lower() for word in words_of(signal.name))


def looked_for(signals: Signals) -> Callable[[str], bool]:
    """Whether a cell may head the time or one of these signals."""
    known = {word for signal in signals for word in name_of(signal)} | ASKED | TIME
    return lambda cell: any(word.lower() in known for word in words_of(cell[:200])[:3])


def columns_of(sheet: Sheet, signals: Signals) -> Columns:
    """By their headings where those tell, and otherwise in order."""
    width = max(len(row.cells) for row in (sheet.headings, *sheet.data))
    names = {word for signal in signals for word in name_of(signal)}
    headings = [heading_of(sheet.headings.at(k), names) for k in range(width)]
    numeric = [k for k in range(width) if _holds(sheet, k, is_value)]
    entries: dict[str, list[int]] = {}
    free = [k for k in range(width) if k in numeric or headings[k].words]
    for is_match in (_is_named, _begins_with_name, _has_own_words):
        for signal in signals:
            if signal.name not in entries:
                candidates = free if is_match is _is_named else [k for k in free if k in numeric]
                found = [k for k in candidates if is_match(headings[k], signal, signals)]
                if chosen := _entries(signal, found, headings):
                    entries[signal.name], free = chosen, [k for k in free if k not in chosen]
    free = [k for k in free if k in numeric]
    missing = [signal for signal in signals if signal.name not in entries]
    for signal in missing:
        some = [headings[k] for k in free if _begins_with_name(headings[k], signal, signals)]
        if any(_place(heading, name_of(signal)) is not None for heading in some):
            raise _unsettled(signal, some)
    needed, warnings = sum(signal.size for signal in missing), []
    time, date, free = _time_among(free, sheet, headings, needed)
    if needed:
        rest = _unnamed(free, headings, needed) if time is not None else []
        if len(rest) != needed:
            raise _wrong_count(numeric, headings, signals)
        labels = [label for signal in missing for label in signal.labels]
        if needed > 1 and sheet.headings.cells and _in_order(rest, headings) is None:
            given = ", ".join(repr(headings[k].text[:30]) for k in rest)
            warnings.append(
                f"Its columns {given} do not name their signals, so they were taken in order, as "
                f"{', '.join(labels)}. Head them with those names."
            )
        for signal in missing:
            entries[signal.name], rest = rest[: signal.size], rest[signal.size :]
    if time is None:
        raise _wrong_count(numeric, headings, signals)
    values = [k for signal in signals for k in entries[signal.name]]
    return Columns(_with_units(headings, sheet, [time, *values]), time, date, values, warnings)


def _holds(sheet: Sheet, column: int, is_kind: Callable[[str], object]) -> bool:
    """Whether most of the column's cells are of a kind."""
    rows = sheet.data[:: max(1, len(sheet.data) // 50)]
    return 2 * sum(bool(is_kind(row.at(column))) for row in rows) >= len(rows)


def _after_name(heading: Heading, signal: Signal) -> tuple[str, ...] | None:
    """The words after the signal's name, other than a place in the vector."""
    name, words = name_of(signal), heading.lower
    cuts = [k for k in range(1, len(words) + 1) if "".join(words[:k]) == "".join(name)]
    if not cuts:
        return None
    rest = words[cuts[0] :]
    return tuple(w for w in rest if signal.size == 1 or not (w.isdigit() or w in _AXES))


def _is_named(heading: Heading, signal: Signal, signals: Signals) -> bool:
    return _after_name(heading, signal) == () and _begins_with_name(heading, signal, signals)


def _begins_with_name(heading: Heading, signal: Signal, signals: Signals) -> bool:
    """And goes on with nothing but a unit, as in depth_mm."""
    twins = [s for s in signals if s is not signal and s.name.lower() == signal.name.lower()]
    if (twins or signal.name.lower() == "t") and heading.words[:1] != words_of(signal.name)[:1]:
        return False  # T is not t
    rest = _after_name(heading, signal)
    written = [word for word in heading.words if word.lower() in (rest or ())]
    return rest is not None and all(word.lower() == "per" or is_unit(word) for word in written)


def _has_own_words(heading: Heading, signal: Signal, signals: Signals) -> bool:
    """Those of its name that no other signal has, as "Speed setpoint" has of speed_goal."""
    others = {word for s in signals if s is not signal for word in name_of(s)}
    own = set(name_of(signal)) - others
    own = own - ASKED or own
    words = set(heading.lower)
    return bool(own) and own <= words and not (words - own) & (OBSERVED | TIME)


def _entries(signal: Signal, found: list[int], headings: list[Heading]) -> list[int]:
    """The signal's columns in the order of its entries; or none, if these do not settle it."""
    asked = [k for k in found if set(headings[k].lower) & ASKED - set(name_of(signal))]
    same_case = [k for k in found if headings[k].words == words_of(signal.name)]
    for chosen in (found, asked, same_case):
        if len(chosen) == signal.size:
            ordered = _in_order(chosen, headings, name_of(signal))
            if ordered is None and any(_place(headings[k], ()) is not None for k in chosen):
                break
            return ordered or chosen
    if len(found) < signal.size:
        return []
    raise _unsettled(signal, [headings[k] for k in found])


def _unsettled(signal: Signal, headings: list[Heading]) -> InputError:
    given = ", ".join(repr(heading.text[:30]) for heading in headings)
    if signal.size == 1:
        return InputError(f"{signal.name} can be read in two ways: from {given}. Keep one.")
    return InputError(
        f"{signal.name} has {signal.size} entries, but its columns are {given}. Number them from 0 "
        "or from 1, with none left out."
    )


def _place(heading: Heading, name: tuple[str, ...]) -> int | None:
    """In a vector: a number, or x, y or z."""
    if heading.index is not None:
        return heading.index
    words = [word for word in heading.lower if word not in name]
    places = [int(w) if w not in _AXES else _AXES.index(w) for w in words if _is_place(w)]
    ending = re.search(r"[^\W\d]([0-9]{1,6})$", words[0]) if words else None
    return places[0] if places else int(ending[1]) if ending else None


def _is_place(word: str) -> bool:
    return word in _AXES or bool(re.fullmatch(r"[0-9]{1,6}", word))


def _in_order(
    chosen: list[int], headings: list[Heading], name: tuple[str, ...] = ()
) -> list[int] | None:
    """By their places, if those run from 0 or from 1."""
    if len(chosen) == 1:
        return chosen
    places = {k: _place(headings[k], name) for k in chosen}
    if name and list(places.values()).count(None) == 1:  # pandas writes goal, goal.1, goal.2
        places = {k: place or 0 for k, place in places.items()}
    for first in (0, 1):
        if set(places.values()) == set(range(first, first + len(chosen))):
            return sorted(chosen, key=lambda k: places[k] or 0)
    return None


def _time_among(
    free: list[int], sheet: Sheet, headings: list[Heading], needed: int
) -> tuple[int | None, int | None, list[int]]:
    """The time's column, that of its date, and the columns that are left."""
    counters = [k for k in free if sheet.headings.cells and _is_counter(headings[k], sheet, k)]
    free = [k for k in free if k not in counters]
    dates = [k for k in free if _holds(sheet, k, DATE.fullmatch)]
    clocks = [k for k in free if k not in dates and _holds(sheet, k, is_stamp)]
    others = [k for k in free if k not in dates]
    ranks = {k: _rank_as_time(headings[k], k in clocks, len(free) > needed + 1) for k in others}
    if not any(ranks.values()):
        ranks = {k: _rank_as_time(headings[k], k in clocks, True) for k in others}
    best = [k for k in others if ranks[k] == max(ranks.values()) > 0] or dates
    # Days or milliseconds in a column of their own may be part of the time.
    parts = [k for k in others if ranks[k] == _BARE_UNIT and k not in best]
    if len(best) > 1 or (parts and len(others) > needed + 1 and {*best} & {*clocks}):
        given = " or ".join(repr(headings[k].text[:30]) for k in (*best, *parts))
        raise InputError(f"The time can be read in two ways: from {given}. Keep one column.")
    if not best and len(free) == needed + 1:
        best = [k for k in free if not set(headings[k].lower) & ASKED][:1] or free[:1]
    if not best and counters and len(free) == needed:
        raise InputError(
            "Its first column can be read in two ways: as the numbers of the rows, or as seconds. "
            'If it is the time, head it "time (s)".'
        )
    time = best[0] if best else None
    date = dates[0] if dates and time in clocks else None
    left = [k for k in others if k != time and k not in clocks]
    return time, date, left if len(left) == needed else [k for k in left if ranks[k] < _BARE_UNIT]


def _rank_as_time(heading: Heading, is_clock: bool, by_unit: bool) -> int:
    """0 if nothing says that it is the time. Looking at units takes longer, so it may be spared."""
    words = [word for word in heading.lower if word not in ("in", "of", "day", "since", "start")]
    named = [word for word in words if word in TIME]
    if heading.words[:1] == ("T",) and not all(measures(u, "s") for u in heading.stated):
        return 0  # a temperature
    if words[:1] == named[:1] != [] and (
        named == words or (named == words[:-1] and measures(heading.words[-1], "s"))
    ):
        plain = _PLAINER.get(heading.words[0], _STAMP) if len(named) == 1 else _STAMP
        return _ELAPSED if "elapsed" in named else plain
    units = [u for u in (*heading.stated, *heading.words[-1:]) if by_unit and measures(u, "s")]
    if len(heading.words) == 1 and heading.words[0] in units and len(heading.words[0]) > 1:
        return _BARE_UNIT
    is_duration = bool(units) and not {*words} & ASKED and (heading.stated or units != ["h"])
    return _HINT if is_clock or {*named} - {"t"} or is_duration else 0


def _is_counter(heading: Heading, sheet: Sheet, column: int) -> bool:
    """A pandas index, or the number of a row."""
    name = " ".join(heading.lower)
    if heading.stated or name not in _COUNTERS or (not name and column):
        return False
    cells = [row.at(column) for row in sheet.data]
    if not name and not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    has_time = any(set(words_of(cell.lower())) & TIME for cell in sheet.headings.cells)
    counts = any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))
    return bool(name) or has_time or counts


def _unnamed(free: list[int], headings: list[Heading], needed: int) -> list[int]:
    """The columns for signals that no heading names: all that are left, or the set points."""
    asked = [k for k in free if set(headings[k].lower) & ASKED]
    asked = [k for k in asked if not set(headings[k].lower) & OBSERVED]
    chosen = free if len(free) == needed else asked
    return _in_order(chosen, headings) or chosen


def _with_units(headings: list[Heading], sheet: Sheet, used: Sequence[int]) -> list[Heading]:
    """The row below the headings holds units. Loggers add more rows, of which only units count."""
    headings = list(headings)
    for place, row in enumerate(sheet.below):
        for k in used if len(row.cells) > 1 else ():
            cell = row.at(k)
            sure = not place and not row.is_comment
            if cell.strip("-=_ ") and cell != "TS" and (sure or is_unit(cell.strip("()[]"))):
                headings[k] = headings[k].with_unit(cell)
    return headings


def _wrong_count(numeric: list[int], headings: list[Heading], signals: Signals) -> InputError:
    given = ", ".join(headings[k].text[:30] for k in numeric[:12] if headings[k].text)
    return InputError(
        f"It has {len(numeric)} columns of numbers{f' ({given})' if given else ''}, but needs the "
        f"time and {', '.join(signals.labels)}. Head the columns with those names. If the numbers "
        "have decimal commas, part them with ;"
    )
