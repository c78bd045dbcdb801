"""What a heading states: a name, perhaps a place in a vector, and perhaps a unit."""

import re
from dataclasses import dataclass, replace

from ..errors import InputError
from .units import Conversion, conversion, implied_conversion, is_unit, measures

# Words that say what a column is for, and so are neither its quantity nor a unit.
ASKED = {
    *("setpoint", "set", "point", "sp", "target", "goal", "reference", "ref", "demand", "desired"),
    *("command", "commanded", "cmd", "requested", "request", "soll", "sollwert", "consigne"),
}
OBSERVED = {"actual", "measured", "meas", "pv", "error", "err", "feedback", "ist", "istwert"}
TIME = {
    *("time", "times", "t", "elapsed", "timestamp", "stamp", "datetime", "date", "clock", "epoch"),
    *("unix", "utc", "ts", "uptime", "runtime", "zeit", "temps", "tiempo", "tempo", "tijd"),
}
_BRACKETS = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}|<([^<>]*)>")
_AFTER = re.compile(r"(?<=\S)(?:\s+in\s+|\s+/\s+|\s*,\s*)(?=\S)", re.IGNORECASE)
_WORD = re.compile(r"(?:[^\W_]|[%°/^·])+")
_CAMEL = re.compile(r"(?<=[a-z]{3})(?=[A-Z])")
_CLOCK_FORMAT = re.compile(r"(?i)[ymd./ -]*\b(?:h+|m+|min)(?::(?:m+|min|s+|sec))+[.,s0f]*")
_AROUND_UNIT = re.compile(r"(?i)^(units?\s*[:=]|in\s)\s*|\s+(since|from|after)\s.*|(?<!\.\w)\.$")
_REMARKS = {"local", "gmt", "iso", "8601", "iso8601", "iso-8601", "of", "filtered", "raw"}
_FACTOR = re.compile(r"(?i)(?:[*/\u00d7]|\bx)\s*\d*[1-9]0+\b|[*/]\s*1e")
_MOST_UNIT_WORDS = 4


@dataclass(frozen=True)
class Heading:
    """`words` are those of the name as written, and may end in a unit. `stated` are in brackets."""

    text: str
    words: tuple[str, ...] = ()
    index: int | None = None
    stated: tuple[str, ...] = ()

    @property
    def lower(self) -> tuple[str, ...]:
        return tuple(word.lower() for word in self.words)

    def with_unit(self, cell: str) -> "Heading":
        """With the cell below it, from a row of units."""
        unit = cell[1:-1] if _BRACKETS.fullmatch(cell) else cell
        stated = _unit_in(unit)
        return replace(self, text=f"{self.text} {cell}".strip(), stated=(*self.stated, *stated))

    def conversion(self, wanted: str, name: tuple[str, ...], what: str) -> Conversion | None:
        """To the wanted unit, or None if no unit is stated. `name` is what is known to be none."""
        if _FACTOR.search(_BRACKETS.sub("", self.text)):
            raise InputError(
                f"The factor in {self.text[:60]!r} can be read in two ways: as applied, or as yet "
                "to be. Put it in the unit, as in (0.001 m)."
            )
        stated = list(self.stated)
        if len(stated) > 1:  # the others are remarks, as in "goal (filtered) [mm]"
            stated = [text for text in stated if text == wanted or is_unit(text)] or stated
        found = {conversion(text, wanted, what) for text in stated}
        try:
            found |= {*filter(None, [self._implied(wanted, name, what)])}
        except InputError:
            if not found:  # or else the brackets have settled it
                raise
        if len(found) > 1:
            raise InputError(f"The heading {self.text[:60]!r} states two units. Keep one.")
        return found.pop() if found else None

    def _implied(self, wanted: str, name: tuple[str, ...], what: str) -> Conversion | None:
        """The longest run of other words that is a unit, as in speed_km_h or ms since start."""
        plain = ASKED | OBSERVED | TIME | {*name, "x", "y", "z", "of", "since", "start", "value"}
        text = " ".join(self.words).replace("of day", "of").replace("of Day", "of")
        words = [w if w.lower() not in plain and not w.isdigit() else "" for w in text.split()]
        words = [re.sub(r"^[^\W\d]{3,}/(?=.)", _keep_if_unit, word) for word in words]
        for end in range(len(words), 0, -1):
            last = not any(words[end:]) or "since" in self.lower
            for run in (words[k:end] for k in range(max(0, end - _MOST_UNIT_WORDS), end)):
                if not all(run):
                    continue
                # In km_h an underscore divides, and in N_m it multiplies.
                spellings = [f"{' '.join(run[:k])}/{' '.join(run[k:])}" for k in range(1, len(run))]
                for spelling in (" ".join(run), *spellings):
                    is_word = len(spelling) < 2 or spelling.lower() in ("in", "min")
                    if (last or not is_word) and measures(spelling, wanted):
                        return implied_conversion(spelling, wanted, what)
            if words[end - 1] and not any(words[end:]):
                found = implied_conversion(words[end - 1], wanted, what)
                if found or (len(words) > 1 and not any(words[: end - 1])):
                    return found
        return None


def _unit_in(text: str) -> list[str]:
    """What brackets or a row of units state, unless that is only a remark or a clock's format."""
    unit = _AROUND_UNIT.sub("", text)
    is_remark = set(unit.lower().split()) <= ASKED | OBSERVED | TIME - {"t"} | _REMARKS
    return [] if is_remark or _CLOCK_FORMAT.fullmatch(unit) else [unit]


def _keep_if_unit(found: re.Match[str]) -> str:
    """In level/mm the slash sets off the unit, and in rad/s it is part of it."""
    return found[0] if is_unit(found[0][:-1]) else ""


def _unit_run_on(word: str, names: set[str]) -> str:
    """The end of timems or goalmm."""
    known = names | ASKED | TIME
    stems = (stem for stem in sorted(known) if len(stem) > 3 and word.lower().startswith(stem))
    ends = (word[len(stem) :] for stem in stems if word.lower() not in known)
    return next((end for end in ends if len(end) > 1 and end.isalpha() and is_unit(end)), "")


def words_of(name: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(_CAMEL.sub(" ", name)))


def heading_of(cell: str, names: set[str]) -> Heading:
    """`names` are the words, in lower case, of the signals that are looked for."""
    text, index, stated = cell[:200], None, []
    for found in _BRACKETS.finditer(text):
        inner = (found[found.lastindex or 0] or "").strip()
        if re.fullmatch(r"[0-9]{1,6}", inner) and index is None:
            index = int(inner)
        else:
            stated += _unit_in(inner)
    name = _CLOCK_FORMAT.sub(" ", _BRACKETS.sub(" ", text))
    name, *after = _AFTER.split(name.strip(), maxsplit=1)
    if after and not stated and is_unit(after[0]):
        stated = after
    elif after:
        name = f"{name} {after[0]}"
    # After a known word, a slash sets off the unit as in t/s, and a number is a place as in goal2.
    words: list[str] = []
    for word in words_of(name):
        head, slash, tail = word.partition("/")
        if slash and tail and head.lower() in names | ASKED | TIME:
            word, stated = head, [*stated, tail]
        if unit := _unit_run_on(word, names):
            words += [word[: -len(unit)], unit]
            continue
        numbered = re.fullmatch(r"(.*?[^0-9])([0-9]{1,6})", word)
        known = numbered and word.lower() not in names and numbered[1].lower() in names | ASKED
        words += numbered.groups() if numbered and known else [word]
    return Heading(cell, tuple(words), index, tuple(stated))
