"""Put the numbers of each `file` key in its place, so that a scenario repeats without the file."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from govern import InputError

from .epochs import read_epoch
from .messages import Message, read_message

_SAME_TIME = timedelta(milliseconds=1)


def with_files_read(
    document: Mapping[str, Any],
    centre: str,
    forms: Mapping[str, Callable[[Message], dict[str, Any]]],
    timeless: Collection[str],
) -> dict[str, Any]:
    """`forms` gives the keys that stand for a state, for each table that has a `file`.

    In a `timeless` table only the orbit matters, and not the place on it. Without an epoch, the
    scenario takes that of the file which most needs its own.
    """
    result, paths = dict(document), {key: Path(document[key]["file"]) for key in forms}

    def told(key: str, action: Callable[[Any], Message], argument: Any) -> Message:
        try:
            return action(argument)
        except ValueError as error:
            raise InputError(f"{paths[key]}: {error}", f"{key}.file") from error

    messages = {key: told(key, read_message, path) for key, path in paths.items()}
    neediest = min(messages, key=lambda key: (key in timeless, messages[key].at is not None))
    epoch = _epoch(result.setdefault("epoch", messages[neediest].epoch.isoformat()))
    for key, message in messages.items():
        if message.centre != centre:
            raise InputError(
                f"{paths[key]}: Its CENTER_NAME is {message.centre}, and the scenario's body is "
                f"{centre}. Set body.name, or give a state about that body.",
                f"{key}.file",
            )
        message = told(key, message.at, epoch) if message.at else message
        notes = list(message.notes)
        if abs(message.epoch - epoch) > _SAME_TIME:
            times = f"Its state is of {message.epoch.isoformat()} TT, not of {epoch.isoformat()} TT"
            if key not in timeless:
                raise InputError(
                    f"{paths[key]}: {times}, when the run starts. Leave epoch out, and give every "
                    "state at one time.",
                    f"{key}.file",
                )
            notes.append(f"{times}. Its orbit is aimed at as it stood then, with no drift.")
        own = {name: value for name, value in document[key].items() if name != "file"}
        numbers = forms[key](message)
        if twice := sorted(own.keys() & numbers.keys()):
            raise InputError("The file gives this too. Remove it.", f"{key}.{twice[0]}")
        labels: dict[str, Any] = {
            "name": _label(message.name),
            "object_id": _label(message.object_id),
        }
        if notes:
            labels["notes"] = [f"{paths[key].name}: {note}" for note in notes]
        result[key] = labels | numbers | own
    return result


def names_a_file(table: object) -> bool:
    return isinstance(table, Mapping) and isinstance(table.get("file"), str | os.PathLike)


def _epoch(text: object) -> datetime:
    try:
        return read_epoch(str(text))
    except ValueError as error:
        raise InputError(str(error), "epoch") from error


def _label(text: str) -> str:
    """As an OEM can hold it."""
    return re.sub("[^ -~]", "?", " ".join(text.split()))[:80].strip() or "UNKNOWN"
