"""Convert between the unit of a column and that of its signal.

Pint knows the units. It is loaded only when two spellings differ. Engineers' shorthand can often be
read in several ways (Nm, C, MM), so every reading is tried, and the signal's own unit decides.
"""

import math
import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from ..errors import InputError

_PURE = ("", "-", "1", "none", "pu", "p.u.", "unitless")
_DEFINITIONS = (
    "@alias revolution = rev",
    "@alias percent = pct",
    "@alias kilometer_per_hour = kmh = kmph",
    "@alias degree_Celsius = deg_C = degrees_Celsius = centigrade",
    "@alias degree_Fahrenheit = deg_F = degrees_Fahrenheit",
    "@alias psi = psia",
    "bara = bar",
    "millis = millisecond",
    "micros = microsecond",
    "nanos = nanosecond",
    "dps = degree / second",
    "lpm = liter / minute",
    "gpm = gallon / minute",
    "cfm = foot ** 3 / minute",
    "barg = [gauge_pressure]",  # which is no multiple of an absolute one
    "psig = 0.0689475729316836 * barg",
)
# What else a word may mean, and whether that is as likely as Pint's own meaning.
_ALSO = {
    "C": ("degC", False),
    "F": ("degF", False),
    "g": ("g_0", False),
    "ton": ("tonne", True),
    "gallon": ("imperial_gallon", True),
}
# Pint also knows the rod, the hand and the point. In a heading those are seldom meant as units.
_EVERYDAY = (
    "second minute hour day week meter micron inch foot yard mile nautical_mile knot gram pound "
    "metric_ton radian degree turn revolution hertz newton force_pound pascal bar torr joule watt "
    "standard_atmosphere pound_force_per_square_inch ampere volt ohm kelvin liter gallon percent "
    "degree_Celsius degree_Fahrenheit standard_gravity revolutions_per_minute ppm watt_hour mole "
    "meter_per_second kilometer_per_hour mile_per_hour foot_per_second ampere_hour arcminute "
    "arcsecond horsepower bara millis micros nanos dps lpm gpm cfm barg psig"
)
_SMALL = ("", "pico", "nano", "micro", "milli", "centi", "kilo")
_LARGE = ("hecto", "mega", "giga")
_SELDOM_LARGE = ("second", "meter", "gram", "liter", "ampere", "volt", "radian", "minute", "hour")
_LOGARITHMIC = ("decibel", "neper", "octave", "decade")  # which no factor converts
_POWERS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789", "${}\\")
_FACTOR = re.compile(r"\s*(/?)[\s*·⋅._-]*((?:[^\W\d_]|[%°])+)(?:\^?(-?\d(?:\.\d+)?))?", re.UNICODE)
_SCALE = re.compile(r"\s*(?:10\^([+-]?\d\d?)|(\d{1,9}(?:\.\d{1,9})?(?:[eE][+-]?\d\d?)?))\s*\*?")
_MOST_FACTORS = 4


class Conversion(NamedTuple):
    """A value in the signal's unit is `factor` times the written one, plus `offset`."""

    factor: float = 1.0
    offset: float = 0.0


class _Reading(NamedTuple):
    unit: Any
    scale: float = 1.0
    guesses: int = 0  # how far it is from the text as it stands
    everyday: bool = True


def conversion(written: str, wanted: str, what: str) -> Conversion:
    """From the unit that a file states for `what` to the one that is wanted; or InputError."""
    if _spelt_alike(written, wanted) or _is_pure(written):
        return Conversion()
    if found := _conversions(written, wanted):
        return _only(found, written, wanted, what)
    if _is_pure(wanted) and _is_si(written):
        return Conversion()  # a signal with no label is taken to be in SI
    if not _readings(written) and written.casefold() == wanted.casefold():
        return Conversion()
    shown = repr(written[:30])
    if _is_pure(wanted):
        cause = f"its column is in {shown}, but the signal has no unit to convert that to"
    elif not _readings(written):
        cause = f"it is in {wanted}, but its column is in {shown}, which is no known unit"
    else:
        cause = f"it is in {wanted}, to which its column's {shown} cannot be converted"
    raise InputError(f"As for {what}, {cause}. Convert it, or correct the heading.")


def implied_conversion(words: str, wanted: str, what: str) -> Conversion | None:
    """For the end of a name, as in depth_mm, which may be no unit at all."""
    if _spelt_alike(words, wanted):
        return Conversion()
    if words.lower() in ("point", "points"):  # of a set point
        return None
    found = _conversions(words, wanted)
    if found and (words.lower() == "in" or not any(everyday for _, _, everyday in found)):
        raise InputError(
            f"In the heading of {what}, {words!r} can be read in two ways: as a word, or as a "
            f"unit. State the unit in brackets, as in ({wanted})."
        )
    if found:
        return _only([entry for entry in found if entry[2]], words, wanted, what)
    # A is more often a pump's name than amperes, and min a minimum.
    is_word = words.lower() in ("in", "min", "at", "a", "c", "f", "h", "d", "t", "l", "as", "am")
    plain = [r for r in _readings(words) if r.everyday and not r.guesses]
    return conversion(words, wanted, what) if plain and not is_word else None


def measures(written: str, wanted: str) -> bool:
    """Whether the text is an everyday unit of the same quantity as `wanted`."""
    return _spelt_alike(written, wanted) or any(e for _, _, e in _conversions(written, wanted))


def is_unit(written: str) -> bool:
    return _is_pure(written) or any(r.everyday or not r.guesses for r in _readings(written))


def _spelt_alike(a: str, b: str) -> bool:
    return a.split() == b.split()


def _is_pure(unit: str) -> bool:
    return unit.strip().lower() in _PURE


def _is_si(written: str) -> bool:
    plain = [r for r in _readings(written) if r.everyday]
    quantities = (_registry().Quantity(r.scale, r.unit).to_base_units() for r in plain[:1])
    return any(math.isclose(q.magnitude, 1) for q in quantities)


def _only(
    found: list[tuple[int, Conversion, bool]], written: str, wanted: str, what: str
) -> Conversion:
    fewest = min(guesses for guesses, _, _ in found)
    likeliest = [entry for entry in found if entry[0] == fewest]
    everyday = [entry for entry in found if entry[2]]
    if not any(entry[2] for entry in likeliest):  # Mm is a megametre, or a title's millimetre
        likeliest += everyday
    elif fewest:
        likeliest = [entry for entry in likeliest if entry[2]]
    choices = {entry[1] for entry in likeliest}
    if written.casefold() == wanted.casefold():  # MW for mW may be only a heading's capitals
        choices.add(Conversion())
    if len(choices) > 1:
        factors = " or ".join(sorted(f"{choice.factor:g}" for choice in choices))
        raise InputError(
            f"The unit {written!r} of {what} can be read in two ways: it is {factors} times "
            f"{wanted or 'a pure number'}. Spell it out."
        )
    return choices.pop()


@cache
def _conversions(written: str, wanted: str) -> list[tuple[int, Conversion, bool]]:
    """Each way to convert, with the guesses that it takes and whether its unit is everyday."""
    registry, found = _registry(), []
    labels = [r for r in _readings(wanted) if r.everyday or not r.guesses]
    for a, b in product(_readings(written), labels):
        # Root units keep the radian, so that hertz do not pass for radians a second.
        if registry.get_root_units(a.unit)[1] != registry.get_root_units(b.unit)[1]:
            continue
        offset = registry.convert(0.0, a.unit, b.unit)  # of a temperature
        factor = (registry.convert(1024.0**2, a.unit, b.unit) - offset) / 1024.0**2
        numbers = (float(f"{x / b.scale:.15g}") for x in (factor * a.scale, offset))
        found.append((a.guesses + 3 * b.guesses, Conversion(*numbers), a.everyday))
    return found


@cache
def _readings(text: str) -> list[_Reading]:
    """Of a product of units and their powers, with a number in front or none."""
    registry = _registry()
    if _is_pure(text):
        return [_Reading(registry.dimensionless)]
    text = re.sub(r"[\s_]per[\s_]", "/", text.translate(_POWERS).replace("**", "^"), flags=re.I)
    text = re.sub(r"(?i)(?:deg(?:rees?)?|[°º])[\s_]*(?=[cf](?![a-z])|cel|fah)", "°", text.strip())
    text = re.sub(r"(?i)°([cf])[a-z]*", lambda found: "deg" + found[1].upper(), text)
    scale = 1.0
    if number := _SCALE.match(text):
        scale, text = (
            10.0 ** int(number[1]) if number[1] else float(number[2]),
            text[number.end() :],
        )
    # All that follows a slash divides, as in J/kg K.
    above, _, below = re.sub(r"[()]", "", text).partition("/")
    factors = []
    for part, sign in ((above, 1), (below, -1)):
        while part.strip():
            if not (found := _FACTOR.match(part)):
                return []
            factors.append((found[2], sign * float(found[3] or 1)))
            part = part[found.end() :]
    if len(factors) > _MOST_FACTORS or not scale or not all(power for _, power in factors):
        return []
    readings = []
    for parts in product(*(list(_meanings(word, power)) for word, power in factors)):
        names = " * ".join(part.unit for part in parts)
        guesses, everyday = sum(p.guesses for p in parts), all(p.everyday for p in parts)
        if guesses <= len(parts) + 1 and (everyday or not guesses):
            readings.append(_Reading(registry.parse_units(names), scale, guesses, everyday))
    return sorted(readings, key=lambda reading: reading.guesses)


def _meanings(word: str, power: float) -> Iterator[_Reading]:
    """As written, in other capitals, and as two symbols with no space, as in Nm."""

    def raised(name: str) -> str:
        return name if power == 1 else f"{name} ** {power:g}"

    cases = product(*({letter.lower(), letter.upper()} for letter in word[:3]))
    for spelling in sorted({word, *("".join(start) + word[3:].lower() for start in cases)}):
        for name, everyday in _named(spelling):
            yield _Reading(raised(name), 1.0, int(spelling != word), everyday)
            if name in _ALSO:
                yield _Reading(raised(_ALSO[name][0]), 1.0, int(spelling != word))
    for spelling in {word, word.upper()} & set(_ALSO):
        if not _ALSO[spelling][1]:
            yield _Reading(raised(_ALSO[spelling][0]), 1.0, 1)
    for cut in range(1, len(word)) if len(word) <= 4 else ():
        for (a, usual), (b, too) in product(_named(word[:cut]), _named(word[cut:])):
            if usual and too and not any(name.startswith("degree_") for name in (a, b)):
                yield _Reading(f"{a} * {raised(b)}", 1.0, 2)


def _named(word: str) -> list[tuple[str, bool]]:
    """Pint's name for a word, if it has one, and whether that unit is in everyday use."""
    word = {"%": "percent", "°": "degree"}.get(word, word)
    for prefix, name, _ in _registry().parse_unit_name(word)[:1]:
        if name.startswith(_LOGARITHMIC) or (prefix and name.startswith("degree_")):
            return []
        usual = prefix in _SMALL or (prefix in _LARGE and name not in _SELDOM_LARGE)
        metric = name not in ("inch", "foot", "yard", "mile", "day", "hour", "minute", "metric_ton")
        return [(prefix + name, usual and (metric or not prefix) and name in _EVERYDAY.split())]
    return []


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
