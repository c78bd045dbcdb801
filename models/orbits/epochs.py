"""Times as people and CCSDS messages write them, in Terrestrial Time (TT)."""

import re
from datetime import date, datetime, timedelta

J2000 = datetime(2000, 1, 1, 12)
JULIAN_J2000 = 2451545.0
SCALES = ("TT", "UTC", "TAI", "GPS", "TDB")

_TT_AHEAD_OF = {"TT": 0.0, "TAI": 32.184, "GPS": 51.184}  # in s
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_CLOCK = re.compile(r"(?:T|\s+|,\s*)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(AM|PM)?$")
_OFFSET = re.compile(
    r"(.*(?::\d\d|T\d{2,6})(?:[.,]\d+)?(?: ?[AP]M)?) ?(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?"
)
_FORMS = (
    "Write it as 2027-03-01T12:00:00, 2027-060T12:00:00 or 1 Mar 2027 12:00, and then its scale "
    f"({', '.join(SCALES)}), or Z or an offset such as +02:00 for UTC."
)


def days_since_j2000(epoch: datetime) -> float:
    return (epoch - J2000).total_seconds() / 86400


def read_epoch(text: str, time_system: str | None = None) -> datetime:
    """The time in TT, which is also the scale of a text that names none.

    `time_system` is that of a CCSDS message. It rules the text, where a Z only marks the end.
    A bad time raises ValueError.
    """
    text, ahead, scale = " ".join(text[:200].upper().split()), timedelta(), "TT"
    if time_system is not None:
        if time_system not in SCALES:
            raise ValueError(
                f"Its TIME_SYSTEM {time_system} cannot be converted. Give it in "
                f"{', '.join(SCALES)}."
            )
        text, scale = re.sub(r"(?<=\d) ?Z$", "", text), time_system
    if zone := _OFFSET.fullmatch(text):
        hours, minutes = int(zone[3]), int(zone[4] or 0)
        if hours > 14 or minutes > 59:
            raise ValueError("No time zone has that offset. It may be 14:00 at most.")
        ahead = timedelta(hours=hours, minutes=minutes) * (1 if zone[2] == "+" else -1)
        text, scale = zone[1], "UTC"
    elif named := re.fullmatch(r"(.*\d(?: ?[AP]M)?) ?(?![AP]M$)([A-Z][A-Z/_]*1?)", text):
        text, scale = named[1], {"Z": "UTC", "GMT": "UTC"}.get(named[2], named[2])
    if time_system not in (None, scale):
        raise ValueError(
            f"Its time {text} is marked {scale}, and its TIME_SYSTEM is {time_system}."
        )
    if scale not in SCALES:
        raise ValueError(f"The time scale or zone {scale} cannot be converted. {_FORMS}")
    minute, seconds = _minute_and_seconds(text)
    if not 1900 <= minute.year <= 2200:
        raise ValueError("It must lie between 1900 and 2200.")
    minute -= ahead
    if seconds >= 60 + (_leap_second(minute) if scale == "UTC" else 0):
        raise ValueError(f"That minute of {scale} has no second {seconds:g}.")
    return minute + timedelta(seconds=seconds + _tt_ahead(scale, minute))


def _minute_and_seconds(text: str) -> tuple[datetime, float]:
    """They are kept apart, since a datetime cannot hold a leap second."""
    if re.match(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}\b", text):
        raise ValueError(f"The order of the day and the month is ambiguous. {_FORMS}")
    try:
        clock = _CLOCK.search(text)
        if day := _day(text[: clock.start()] if clock else text):
            hour, minute, seconds, half = clock.groups("0") if clock else "0000"
            hours = int(hour)
            if half != "0":
                hours = datetime.strptime(hour, "%I").hour + 12 * (half == "PM")
            whole = datetime(day.year, day.month, day.day, hours, int(minute))
            return whole, float(seconds.replace(",", "."))
        # Python takes any character between the day and the time, even an offset's sign.
        if re.fullmatch(r"[\dW-]{7,10}([T _][\d:.,]+)?", text):
            exact = datetime.fromisoformat(text)
            return exact.replace(second=0, microsecond=0), exact.second + exact.microsecond / 1e6
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"It is not a time. {_FORMS}")


def _day(text: str) -> date | None:
    if ordinal := re.fullmatch(r"(\d{4})[-/: ]?(\d{3})", text):
        day = date(int(ordinal[1]), 1, 1) + timedelta(days=int(ordinal[2]) - 1)
        if day.year != int(ordinal[1]):
            raise ValueError("The year has no such day.")
        return day
    if numeric := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return date(*map(int, numeric.groups()))
    words = re.split(r"[-/,. ]+", text)
    months = [
        number
        for number, name in enumerate(_MONTHS.split(), 1)
        if any(len(word) >= 3 and name.startswith(word) for word in words)
    ]
    years, days = ([int(w) for w in words if re.fullmatch(p, w)] for p in (r"\d{4}", r"\d\d?"))
    if len(words) == 3 and months and years and days:
        return date(years[0], months[0], days[0])
    return None


def _tt_ahead(scale: str, time: datetime) -> float:
    """TT less that scale, in s."""
    if scale == "UTC":
        return _TT_AHEAD_OF["TAI"] + _tai_ahead_of_utc(time)
    if scale == "TDB":
        import erfa

        return -float(erfa.dtdb(JULIAN_J2000, days_since_j2000(time), 0, 0, 0, 0))
    return _TT_AHEAD_OF[scale]


def _tai_ahead_of_utc(time: datetime) -> float:
    import erfa

    if time.year < 1960:
        raise ValueError("UTC began in 1960. Give an earlier time in TT.")
    # Past the end of its table ERFA assumes no new leap second. This form does not warn of that.
    fraction = (time.hour + time.minute / 60) / 24
    return float(erfa.ufunc.dat(time.year, time.month, time.day, fraction)[0])


def _leap_second(minute: datetime) -> int:
    return round(_tai_ahead_of_utc(minute + timedelta(minutes=1)) - _tai_ahead_of_utc(minute))


def utc_of(epoch: datetime) -> datetime:
    """The UTC of a time in TT."""
    return epoch - timedelta(
        seconds=_tt_ahead("UTC", epoch - timedelta(seconds=_tt_ahead("UTC", epoch)))
    )
