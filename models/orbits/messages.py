"""States from files: a CCSDS OPM or OMM, the last state of an OEM, or a two-line element set."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from govern import Array

from .element_sets import ElementSet
from .epochs import days_since_j2000, read_epoch
from .mechanics.frames import CONVERTED, to_eme2000
from .omm import NUMBER, omm_from_csv, omm_from_json, omm_from_kvn, omm_from_xml
from .tle import read_tle

_MOST_BYTES = 500_000_000
_STALE_DAYS = 7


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
    kinds = _ccsds_kinds(text)
    if len(kinds) > 1:
        what = "element sets" if set(kinds) == {"OMM"} else "CCSDS messages"
        raise ValueError(f"It holds {len(kinds)} {what}. Give one, of one object.")
    if kinds == ["OMM"]:
        elements = omm_from_xml(text) if text.startswith("<") else omm_from_kvn(text)
    elif kinds or text.startswith("<"):
        return _ccsds(text)
    elif re.match(r'[\[{]\s*[\[{"}\]]', text):
        elements = omm_from_json(text)
    elif re.match(r".*[,;] *\"?(MEAN_MOTION|MEAN_ANOMALY)\b", text, re.IGNORECASE):
        elements = omm_from_csv(text)
    else:
        elements = read_tle(text)
    return _propagated(elements, elements.epoch)


def _ccsds_kinds(text: str) -> list[str]:
    """That of each message in KVN or XML. An NDM may wrap several."""
    if not text.startswith("<"):
        return re.findall(r"^CCSDS_(\w+)_VERS[ \t]*=", text, re.MULTILINE)
    tags = r"<!--.*?(?:-->|\Z)|<(?:\w+:)?(o[cemp]m|a[cep]m|[crt]dm)[\s>]"
    return [kind.upper() for kind in re.findall(tags, text, re.DOTALL) if kind]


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
        raise ValueError(
            f"It is a CCSDS {type(message).__name__.upper()}. Give an OPM, OEM or OMM."
        )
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
        if key != "EPOCH" and not re.fullmatch(NUMBER, value):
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


def _propagated(elements: ElementSet, epoch: datetime) -> Message:
    state, days = elements.state(epoch), elements.days_to(epoch)
    stale = f"SGP4 carried it {days:.1f} days from its epoch, so it may be far off."
    notes = (stale,) if abs(days) > _STALE_DAYS else ()
    at = partial(_propagated, elements)
    return Message(elements.name, elements.object_id, "EARTH", epoch, state, notes, at)
