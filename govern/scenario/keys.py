"""Bring keys and values, however they were written, into a schema's own spelling and units."""

import copy
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from ..errors import InputError, nearest, suggestion
from .reader import MOST_BYTES, parse_toml
from .schema import Table

_DEGREE = math.pi / 180
DIMENSIONS: tuple[dict[str, float], ...] = (
    {"km": 1e3, "m": 1},
    {"s": 1, "min": 60, "h": 3600, "d": 86400},
    {"deg": _DEGREE, "rad": 1},
    {"km_s": 1e3, "m_s": 1},
    {"km_s2": 1e3, "m_s2": 1, "mm_s2": 1e-3},
    {"deg_s": _DEGREE, "rad_s": 1},
    {"deg_s2": _DEGREE, "rad_s2": 1},
    {"km3_s2": 1e9, "m3_s2": 1},
    {"km2": 1e6, "m2": 1},
    {"kg": 1, "t": 1e3},
    {"n": 1, "kn": 1e3},
    {"n_m": 1, "kn_m": 1e3},
)
_UNITS = sorted(((unit, d) for d in DIMENSIONS for unit in d), key=lambda pair: -len(pair[0]))
LARGEST = 1e30  # so that no product of a few numbers overflows


def split_unit(key: str) -> tuple[str, str, dict[str, float]]:
    for unit, dimension in _UNITS:
        if key.endswith(f"_{unit}"):
            return key.removesuffix(f"_{unit}"), unit, dimension
    return key, "", {}


def leaves(annotation: Any) -> Iterator[Any]:
    """The plain types and the choices that an annotation is made of."""
    if get_origin(annotation) is Literal or not get_args(annotation):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from leaves(argument)


def inner_table(table: type[Table], field: str) -> type[Table] | None:
    kinds = leaves(table.model_fields[field].annotation)
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Table)), None)


def spelt(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _field(table: type[Table], written: str, path: str) -> tuple[str, tuple[float, float]]:
    """The field that a key stands for, and the size of the key's unit and of the field's."""
    key = spelt(written)
    fields = {name.lower(): name for name in table.model_fields}
    if key in fields:
        return fields[key], (1, 1)
    stem, unit, dimension = split_unit(key)
    for lower, name in fields.items():
        own_stem, own_unit, own_dimension = split_unit(lower)
        if unit and (stem, dimension) == (own_stem, own_dimension):
            return name, (dimension[unit], dimension[own_unit])
    for lower in fields:
        own_stem, own_unit, own_dimension = split_unit(lower)
        if own_unit and own_stem in (key, stem):
            cause = "The key has no unit" if own_stem == key else "That unit does not fit"
            choices = " or ".join(f"{own_stem}_{unit}" for unit in own_dimension)
            raise InputError(f"{cause}. Write {choices}.", path + written)
    advice = _nearest_key(key[:80], list(fields.values()))
    homes = (n for n in fields.values() if (t := inner_table(table, n)) and key in t.model_fields)
    if home := next(homes, None):
        advice = f"It belongs under [{path}{home}]."
    raise InputError(f"Unknown key. {advice}", path + written[:80])


def _nearest_key(key: str, names: list[str]) -> str:
    """A suggestion that keeps the meaning of the value given, or says that it does not."""
    stem, unit, dimension = split_unit(key)
    parts = {name: split_unit(name) for name in names}
    respelt = [f"{s}_{unit}" if unit and d is dimension else n for n, (s, _, d) in parts.items()]
    advice, meant = suggestion(key, respelt), nearest(key, respelt)
    own_unit = split_unit(meant)[1]
    if own_unit and own_unit != unit:
        return f"{advice} Its value is in {own_unit.replace('_', '/')}."
    if meant and "altitude" in stem and "altitude" not in meant:
        return f"{advice} That is a distance from the body's centre, not an altitude."
    return advice


def canonical(
    table: type[Table], document: Mapping[str, Any], written: dict[str, str], path: str = ""
) -> dict[str, Any]:
    """The document in the schema's terms. `written` gets each key's original spelling."""
    result: dict[str, Any] = {}
    for key, value in document.items():
        field, units = _field(table, key, path)
        if field in result:
            other = written[spelt(path) + field]
            raise InputError(f"It gives the same quantity as {other}. Keep one.", path + key)
        written[spelt(path) + field] = path + key
        result[field] = _value(table, field, value, units, written, path + key)
    return result


def _value(
    table: type[Table],
    field: str,
    value: Any,
    units: tuple[float, float],
    written: dict[str, str],
    key: str,
) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_value(table, field, entry, units, written, key) for entry in value]
    if inner := inner_table(table, field):
        if not isinstance(value, Mapping):
            raise InputError(f"It must be a table: write its keys under [{key}].", key)
        return canonical(inner, value, written, key + ".")
    kinds = list(leaves(table.model_fields[field].annotation))
    numeric = int in kinds or float in kinds
    if isinstance(value, bool) and bool not in kinds:
        raise InputError("It cannot be true or false.", key)
    if isinstance(value, str) and str not in kinds:
        choices = [c for kind in kinds for c in get_args(kind) if isinstance(c, str)]
        if matches := [choice for choice in choices if spelt(choice) == spelt(value)]:
            return matches[0]
        if choices and not numeric:
            raise InputError(
                f"{value[:40]!r} is not a choice. {suggestion(value[:80], choices)}", key
            )
        value = _number(value, key) if numeric else value.strip()
    if isinstance(value, date | time) and str in kinds:
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) <= LARGEST or 0 < abs(value) < 1 / LARGEST:
            raise InputError(
                f"A number must be finite, and 0 or between {1 / LARGEST:g} and {LARGEST:g} in "
                "size. NaN is not a number.",
                key,
            )
        if units[0] != units[1]:
            return value * units[0] / units[1]
    return value


def anchored(table: type[Table], document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A canonical document in which each key of type Path counts from `folder`."""
    result = dict(document)
    for field, value in document.items():
        if (inner := inner_table(table, field)) and isinstance(value, Mapping):
            result[field] = anchored(inner, value, folder)
        elif isinstance(value, str) and Path in leaves(table.model_fields[field].annotation):
            result[field] = str(folder.absolute() / value.replace("\\", "/"))
    return result


def _number(text: str, key: str) -> int | float:
    if "," in text:
        raise InputError(
            f"The comma in {text[:40]!r} is ambiguous. Use a decimal point, and no grouping.", key
        )
    for kind in (int, float):
        try:
            return kind(text[:100] if len(text) <= 100 else "")
        except ValueError:
            continue
    raise InputError(f"{text[:40]!r} is not a number. Give a bare one, in the key's unit.", key)


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word."""
    if len(text) > MOST_BYTES:
        raise InputError(f"A value is over the limit of {MOST_BYTES:,} characters.")
    try:
        document = parse_toml(f"value = {text}")
    except InputError:
        return text.strip()
    return document["value"] if len(document) == 1 else text.strip()


def parse_setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"--set {text[:80]!r}: Write it as table.key=value.")
    return key.strip(), parse_value(value)


@dataclass(frozen=True)
class Slot:
    """Where a key such as `law.weights[0]` lies in a canonical document."""

    path: str  # in the schema's spelling
    key: str  # as written
    table: type[Table]
    field: str
    units: tuple[float, float]
    holder: Any
    place: str | int

    def get(self) -> Any:
        """The value there, in the key's own unit."""
        value = (
            self.holder.get(self.place)
            if isinstance(self.holder, dict)
            else self.holder[self.place]
        )
        return value * self.units[1] / self.units[0] if isinstance(value, float) else value

    def set(self, value: Any) -> None:
        self.holder[self.place] = _value(self.table, self.field, value, self.units, {}, self.key)


def slot(table: type[Table], document: dict[str, Any], key: str) -> Slot:
    """Find a key, adding the tables and default lists on its way to the document."""
    parts = [part for part in re.split(r"[.\[\]]", key[:400]) if part]
    if not parts:
        raise InputError("Write it as table.key=value.", key)
    holder: Any = document
    path = ""
    while True:
        field, units = _field(table, parts.pop(0), path)
        place: Any = field
        path += field
        if parts and field not in holder:
            default = table.model_fields[field].get_default(call_default_factory=True)
            if isinstance(default, Table):
                default = default.model_dump(exclude_unset=True)
            holder[field] = (
                copy.deepcopy(default) if isinstance(default, list | tuple | dict) else {}
            )
        while parts and parts[0].isascii() and parts[0].isdigit():
            entries, index = holder[place], int(parts.pop(0))
            if not isinstance(entries, list | tuple):
                raise InputError(f"{path} is not a list, so it has no entry {index}.", key)
            if index >= len(entries):
                raise InputError(f"{path} has {len(entries)} entries, counted from 0.", key)
            holder[place] = list(entries)
            holder, place, path = holder[place], index, f"{path}[{index}]"
        if not parts:
            return Slot(path, key, table, field, units, holder, place)
        inner = inner_table(table, field)
        if inner is None or not isinstance(holder[place], dict):
            raise InputError(f"{path} is not a table, so it has no key {parts[0]}.", key)
        table, holder, path = inner, holder[place], path + "."
