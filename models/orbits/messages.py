"""States from files: a CCSDS OPM, the last state of an OEM, or a two-line element set."""

import codecs
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from govern import Array

from .epochs import J2000, JULIAN_J2000, days_since_j2000, read_epoch, utc_of
from .mechanics.frames import CONVERTED, to_eme2000

_MOST_BYTES = 500_000_000
_STALE_DAYS = 7
_KINDS = "Give a CCSDS OPM or OEM, or one two-line element set."


@dataclass(frozen=True, eq=False)
class Message:
    """One object at one time. Whatever is wrong with a file raises ValueError."""

    name: str
    object_id: str
    centre: str
    epoch: datetime  # in TT
    state: Array  # in km and km/s in EME2000
    notes: tuple[str, ...] = ()  # what its user should be warned of
    at: "Callable[[datetime], Message] | None" = None  # at another time, if the file can say


def read_message(path: Path) -> Message:
    text = _text(path)
    if re.search(r"^\s*(CCSDS_\w+_VERS|<)", text, re.MULTILINE):
        return _ccsds(text)
    return _two_lines([line.strip() for line in text.splitlines() if line.strip()])


def _text(path: Path) -> str:
    try:
        if not path.is_file() or path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"It is not a file of at most {_MOST_BYTES:,} bytes. Check the path.")
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"It cannot be read: {error.strerror}.") from error
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a\0")
    lines = re.split("\r*\n|\r", text.replace("\u00a0", " ").strip())
    return "".join(f"{line.strip()}\n" for line in lines)


def _ccsds(text: str) -> Message:
    import ccsds_ndm

    if not text.startswith("<"):
        _require_plain_numbers(text)
    try:
        message = ccsds_ndm.from_str(text)
    except (ValueError, ccsds_ndm.NdmError) as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"It is not a valid CCSDS message: {cause}.") from error
    notes = []
    if isinstance(message, ccsds_ndm.Opm):
        about, last = message.segment.metadata, message.segment.data.state_vector
        if count := len(message.segment.data.maneuver_parameters):
            notes.append(f"Only its state is used. Its manoeuvres ({count}) are not flown.")
    elif isinstance(message, ccsds_ndm.Oem):
        about, last = _last_state(message.segments)
    else:
        raise ValueError(f"It is a CCSDS {type(message).__name__.upper()}. {_KINDS}")
    scale, frame = about.time_system.strip().upper(), about.ref_frame.strip().upper()
    if frame not in CONVERTED:
        raise ValueError(
            f"Its REF_FRAME {frame} cannot be converted. Give it in {', '.join(CONVERTED)}."
        )
    epoch = read_epoch(last.epoch, scale)
    frame_epoch = read_epoch(about.ref_frame_epoch, scale) if about.ref_frame_epoch else epoch
    vectors = [[last.x, last.y, last.z], [last.x_dot, last.y_dot, last.z_dot]]
    state = np.ravel(vectors @ to_eme2000(frame, days_since_j2000(frame_epoch)).T)
    centre = about.center_name.strip().upper()
    if centre != "EARTH" and frame in ("MOD", "TOD", "TEME"):
        raise ValueError(f"Its REF_FRAME {frame} is ambiguous about {centre}. Give it in EME2000.")
    return Message(about.object_name, about.object_id, centre, epoch, state, tuple(notes))


def _require_plain_numbers(text: str) -> None:
    """The reader stops at a decimal comma, and lets a second value replace the first."""
    seen = set()
    for found in re.finditer(r"^[ \t]*([XYZ](?:_DOT)?|EPOCH)[ \t]*=[ \t]*([^\[\n]*)", text, re.M):
        key, value = found[1], found[2].strip()
        if key != "EPOCH" and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            raise ValueError(f"Its {key} = {value[:40]} is not a number with a decimal point.")
        if key in seen and "CCSDS_OPM_VERS" in text:
            raise ValueError(f"It gives {key} twice. Keep one state.")
        seen.add(key)


def _last_state(segments: Any) -> tuple[Any, Any]:
    """The metadata and the latest state that the message calls usable."""
    if len({(s.metadata.object_name, s.metadata.object_id) for s in segments}) != 1:
        raise ValueError("It holds several objects. Keep one.")
    ends: list[tuple[datetime, int, Any, Any]] = []
    for segment in segments:
        about, states = segment.metadata, segment.data.state_vector
        scale = about.time_system.strip().upper()
        if not states or read_epoch(about.stop_time, scale) - read_epoch(
            states[-1].epoch, scale
        ) > timedelta(seconds=1):
            raise ValueError(
                f"Its states end before its STOP_TIME, {about.stop_time}. Is it whole?"
            )
        stop = read_epoch(about.useable_stop_time or states[-1].epoch, scale)
        usable = (s for s in reversed(states) if read_epoch(s.epoch, scale) <= stop)
        if (last := next(usable, None)) is None:
            raise ValueError("It has no state before its USEABLE_STOP_TIME.")
        ends.append((stop, len(ends), about, last))
    return max(ends)[2:]


def _two_lines(lines: list[str]) -> Message:
    from sgp4.api import SGP4_ERRORS, Satrec
    from sgp4.earth_gravity import wgs72
    from sgp4.io import twoline2rv, verify_checksum

    starts = [k for k in range(len(lines) - 1) if (lines[k][:2], lines[k + 1][:2]) == ("1 ", "2 ")]
    if len(starts) != 1:
        raise ValueError(f"It holds {len(starts)} element sets, and no CCSDS header. {_KINDS}")
    first, second = lines[starts[0] : starts[0] + 2]
    try:
        verify_checksum(first, second)
        twoline2rv(first, second, wgs72)  # the fast reader below checks no columns
    except (ValueError, ArithmeticError, TypeError) as error:
        cause = " ".join(str(error).split())[:60]
        raise ValueError(
            f"Its lines are damaged, or their columns have moved: {cause}..."
        ) from error
    if first[62:63] not in ("0", " "):
        raise ValueError(f"Its ephemeris type is {first[62:63]}, and SGP4 reads only type 0.")
    satellite = Satrec.twoline2rv(first, second)
    name = lines[starts[0] - 1].removeprefix("0 ") if starts[0] else first[2:7].strip()
    object_id = "UNKNOWN"
    if launch := re.fullmatch(r"(\d\d)(\d{3}[A-Z]*)", first[9:17].strip()):
        object_id = f"{19 if int(launch[1]) >= 57 else 20}{launch[1]}-{launch[2]}"
    own = J2000 + timedelta(days=satellite.jdsatepoch - JULIAN_J2000)
    own += timedelta(days=satellite.jdsatepochF)

    def at(epoch: datetime) -> Message:
        days = (utc_of(epoch) - own) / timedelta(days=1)
        failure, *vectors = satellite.sgp4_tsince(1440 * days)
        if failure or not math.isfinite(np.sum(vectors)):
            cause = SGP4_ERRORS.get(failure, "it gives no number")
            raise ValueError(f"SGP4 fails {days:.6g} days from its epoch: {cause}.")
        state = np.ravel(vectors @ to_eme2000("TEME", days_since_j2000(epoch)).T)
        stale = f"SGP4 carried it {days:.1f} days from its epoch, so it may be far off."
        notes = (stale,) if abs(days) > _STALE_DAYS else ()
        return Message(name, object_id, "EARTH", epoch, state, notes, at)

    return at(read_epoch(own.isoformat(), "UTC"))
