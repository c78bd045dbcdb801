"""A column of times, as seconds since the start of the run."""

import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from itertools import pairwise, product
from typing import NamedTuple

from ..errors import InputError
from .numbers import Cell

_CLOCK = r"(?P<a>\d{1,9}):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<fraction>[.,]\d{1,12})?"
_HALF = r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?"
_ZONE = r"(?: ?(?P<zone>[A-Z]{1,5})?(?P<offset>[+-]\d\d(?::?\d\d)?)?)"
_MONTH = r"[A-Za-z]{3,9}"
_DATE = (
    rf"(?P<date>\d{{1,4}}(?P<s>[-/. ])(?:\d\d?|{_MONTH})(?P=s)\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
DATE = re.compile(_DATE, re.ASCII)
_STAMP = re.compile(
    rf"(?:{_DATE}(?:T|,? +|_|$)|(?P<days>\d{{1,6}}) days?,? )?(?:{_CLOCK}{_HALF}{_ZONE})?", re.ASCII
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)")
_DAY = 86400
_UNIX_YEARS = (Decimal("3e8"), Decimal("5e9"))  # from 1979 to 2128, in s
_SERIAL_DAYS = (29000, 73000)  # about the same years, as a spreadsheet counts them
_DATE_FORMATS = [
    order.format(m=month, y=year)
    for order, month, year in product(
        ("%Y {m} %d", "%d {m} {y}", "{m} %d {y}"), ("%m", "%b", "%B"), ("%Y", "%y")
    )
]


class Times(NamedTuple):
    seconds: list[float]
    warning: str = ""


def is_stamp(text: str) -> bool:
    """Whether it is a date, a time by the clock, or both."""
    return bool(text and _parts(text))


def _parts(text: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(_COMPACT.sub(r"\1-\2-\3T\4:\5:\6", text))


def of_numbers(numbers: Sequence[str], unit: float | None, says: str, duration: float) -> Times:
    """`unit` is in s, if the heading states one. Unix stamps are counted from the first row."""
    values, size = list(map(Decimal, numbers)), Decimal(repr(unit or 1))
    if values[0] * size > float(duration):
        for candidate in [size] if unit else [Decimal(10) ** -k for k in (0, 3, 6, 9)]:
            if _UNIX_YEARS[0] < values[0] * candidate < _UNIX_YEARS[1]:
                return Times([float((value - values[0]) * candidate) for value in values])
    is_serial = _SERIAL_DAYS[0] < values[0] < _SERIAL_DAYS[1] and any("." in n for n in numbers)
    is_serial &= "stamp" in says or values[0] > float(duration)
    if not unit and values[0] and (is_serial or re.search(r"\b(date|datetime|jd|mjd)\b", says)):
        raise InputError(
            f"The date {numbers[0][:20]} can be read in two ways: in days, as a spreadsheet counts "
            "them, or in seconds. Save it as a date, such as 2025-03-01 14:30:00."
        )
    return Times([float(value * size) for value in values])


def of_stamps(cells: Sequence[Cell], unit: float | None, says: str, duration: float) -> Times:
    """`says` is the heading, in lower case. Dates and times of day count from the first row."""
    stamps = []
    for line, text in cells:
        if not (found := _parts(text)):
            raise InputError(f"On line {line}, {text[:40]!r} is not a time like the others.")
        stamps.append(found)
    for kind in ("date", "offset", "half"):
        having = [
            bool(stamp[kind]) or (kind == "offset" and stamp["zone"] == "Z") for stamp in stamps
        ]
        clocks = [k for k, stamp in enumerate(stamps) if stamp["a"] or kind == "date"]
        for k in [k for k in clocks if having[k] != having[clocks[0]]][:1]:
            raise InputError(
                f"On line {cells[k].line}, {cells[k].text[:40]!r} is not written like the first "
                "time. Write them all alike."
            )
    if len({stamp["zone"] for stamp in stamps if stamp["a"] and not stamp["offset"]}) > 1:
        raise InputError("The times are in several zones. Save them in UTC, or with offsets.")
    of_day = any(stamps[0][kind] for kind in ("date", "half", "zone", "offset")) or bool(
        re.search(r"\b(of day|clock|utc|gmt|local|tod)\b", says.replace("_", " "))
    )
    hours_first = _hours_come_first(cells, stamps, unit, says, of_day)
    clock = [_seconds(stamp, hours_first) for stamp in stamps]
    if stamps[0]["date"]:
        return Times(_from_first(_with_dates(cells, stamps, clock)))
    if (hours_first or stamps[0]["c"]) and max(clock) < _DAY:
        for k in range(1, len(clock)):  # a log that passes midnight
            if (past := round((clock[k - 1] - clock[k]) / _DAY)) > 0:
                clock[k], of_day = clock[k] + past * _DAY, True
    if of_day:
        return Times(_from_first(clock))
    elapsed = re.search(r"elapsed|since|duration|run ?time|offset|rel", says) or stamps[0]["days"]
    if elapsed or not clock[0] or clock[0] >= _DAY:
        return Times(list(map(float, clock)))
    late = clock[0] >= float(duration)
    taken = "a time of day, so the first row is at 0 s" if late else f"{clock[0]} s into the run"
    return Times(
        _from_first(clock) if late else list(map(float, clock)),
        f"Its first time, {cells[0].text}, can be read in two ways, and was taken as {taken}. To "
        'settle that, head the column "time of day" or "elapsed time".',
    )


def _hours_come_first(
    cells: Sequence[Cell], stamps: list[re.Match[str]], unit: float | None, says: str, of_day: bool
) -> bool:
    """Whether 01:30 is an hour and a half, and not a minute and a half."""
    pairs = [k for k, stamp in enumerate(stamps) if stamp["a"] and not stamp["c"]]
    if re.search(r"\bm+(in)?:s+(ec)?:", says):
        raise InputError("A time with three parts must be hours, minutes and seconds. Convert it.")
    if not pairs or re.search(r"(?<![:a-z])m+(in)?:s", says):
        return False
    if of_day or re.search(r"\bh+:m+(in)?\b(?!:)", says) or unit == 3600:
        return not any(stamps[k]["fraction"] for k in pairs)
    if unit in (1, 60) or any(stamps[k]["fraction"] for k in pairs):
        return False
    line, text = cells[pairs[-1]]
    raise InputError(
        f"On line {line}, {text[:40]!r} can be read in two ways: as minutes and seconds, or as "
        'hours and minutes. Head the column "time (mm:ss)" or "time (hh:mm)".'
    )


def _seconds(stamp: re.Match[str], hours_first: bool) -> Decimal:
    a, b, c, days = (int(stamp[name] or 0) for name in ("a", "b", "c", "days"))
    if stamp["half"]:
        a = a % 12 + 12 * (stamp["half"] in "Pp")
    whole = 3600 * a + 60 * b + c if hours_first or stamp["c"] else 60 * a + b
    if offset := (stamp["offset"] or "").replace(":", ""):
        whole -= 3600 * int(offset[:3]) + 60 * int(offset[0] + (offset[3:] or "0"))
    return _DAY * days + whole + Decimal("0" + (stamp["fraction"] or "").replace(",", "."))


def _with_dates(
    cells: Sequence[Cell], stamps: list[re.Match[str]], clock: list[Decimal]
) -> list[Decimal]:
    """By each order of day and month that fits every row. They must agree."""
    dates, readings = dict.fromkeys(stamp["date"] for stamp in stamps), []
    unread: list[str] = []
    for form in _DATE_FORMATS:
        if form.startswith("%m") and stamps[0]["s"] == ".":  # with dots, the day is first
            continue
        days = {}
        try:
            for date in dates:
                days[date] = datetime.strptime(re.sub(r"[-/., ]+", " ", date), form).toordinal()
        except ValueError:
            unread = min(unread or list(dates), list(dates)[len(days) :], key=len)
            continue
        readings.append([_DAY * days[s["date"]] + t for s, t in zip(stamps, clock, strict=True)])
    if not readings:
        line, text = next(c for c, s in zip(cells, stamps, strict=True) if s["date"] == unread[0])
        raise InputError(f"On line {line}, {text[:40]!r} is no date. Write it as 2025-03-01.")
    rising = [r for r in readings if all(a <= b for a, b in pairwise(r))] or readings[:1]
    if len({tuple(t - reading[0] for t in reading) for reading in rising}) > 1:
        line, text = next(
            c for c, s in zip(cells, stamps, strict=True) if s["date"] != stamps[0]["date"]
        )
        raise InputError(
            f"On line {line}, {text[:40]!r} can be read in two ways: with the day first, or the "
            "month. Write the dates as 2025-03-01."
        )
    return rising[0]


def _from_first(times: Sequence[Decimal]) -> list[float]:
    return [float(time - times[0]) for time in times]
