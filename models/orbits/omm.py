"""A CCSDS Orbit Mean-Elements Message (OMM), as KVN, XML, JSON or CSV.

The catalogues leave its header blank, which ccsds_ndm refuses. sgp4's reader ignores the theory,
the frame, the time system and the units. So the fields are read here.
"""

import csv
import io
import json
import math
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from xml.etree import ElementTree

from .element_sets import ElementSet
from .epochs import read_epoch, utc_of

Record = list[tuple[str, str]]  # keys and values, with any unit in brackets after the value

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# What JSON and CSV leave unsaid. KVN and XML must say it.
_IMPLIED = {
    "MEAN_ELEMENT_THEORY": "SGP4",
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
}
_NEEDED_BY_SGP4 = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"),
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME",),
}
_SGP4_DAY_ZERO = datetime(1949, 12, 31)


def omm_from_kvn(text: str) -> ElementSet:
    lines = re.findall(r"^(?!COMMENT\b)(\w+)[ \t]*=(.*)", text, re.MULTILINE)
    return _element_set([lines], {})


def omm_from_xml(text: str) -> ElementSet:
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"It is not valid XML: {error}.") from error
    return _element_set([_xml_record(segment) for segment in root.iterfind(".//{*}segment")], {})


def _xml_record(segment: ElementTree.Element) -> Record:
    record = []
    for field in segment.iter():
        key, value = field.tag.rpartition("}")[2], field.text or ""
        if key == "USER_DEFINED":
            key += f"_{field.get('parameter')}"
        unit = field.get("units")
        record.append((key, f"{value} [{unit}]" if unit and value.strip() else value))
    return record


def omm_from_json(text: str) -> ElementSet:
    try:  # an object is kept as its pairs, so that a key given twice is seen
        found = json.loads(text, object_pairs_hook=tuple, parse_int=str, parse_float=str)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"It is not valid JSON: {error}.") from error
    objects = found if isinstance(found, list) else [found]
    if not all(isinstance(pairs, tuple) for pairs in objects):
        raise ValueError("Its JSON is not an OMM, which is an object or a list of one object.")
    records = [[(k, str(v)) for k, v in pairs if v is not None] for pairs in objects]
    return _element_set(records, _IMPLIED)


def omm_from_csv(text: str) -> ElementSet:
    delimiter = max(",;", key=text.partition("\n")[0].count)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        header, *rows = (row for row in reader if any(row))
    except csv.Error as error:
        raise ValueError(f"It is not valid CSV: {error}.") from error
    columns = [column.partition("[") for column in header]  # one may state its unit
    records = []
    for row in rows:
        if len(row) != len(header):
            raise ValueError(f"Its header has {len(header)} columns, and a row has {len(row)}.")
        cells = zip(columns, row, strict=True)
        records.append(
            [(key, cell and cell + bracket + unit) for (key, bracket, unit), cell in cells]
        )
    return _element_set(records, _IMPLIED)


class _Fields:
    """One record. A blank field counts as missing, and a spare one is never looked at."""

    def __init__(self, record: Iterable[tuple[str, str]], implied: dict[str, str]) -> None:
        given: dict[str, list[str]] = {}
        for key, value in record:
            if value := re.sub("[^ -~]", "?", " ".join(value.split()))[:80]:
                given.setdefault(key.strip().upper(), []).append(value)
        self._values = {key: [value] for key, value in implied.items()} | given

    def optional(self, key: str) -> str:
        value, *more = self._values.get(key, [""])
        if more:
            raise ValueError(f"It gives {key} twice. Keep one element set.")
        return value

    def text(self, key: str) -> str:
        if not (value := self.optional(key)):
            raise ValueError(f"It has no {key}, which an OMM for SGP4 needs.")
        return value.upper()

    def number(self, key: str, least: float, most: float, *units: str) -> float:
        found = re.fullmatch(rf"({NUMBER}) ?(?:\[ ?(.*?) ?\])?", self.text(key))
        if not found:
            raise ValueError(
                f"Its {key} = {self.optional(key)} is not a number with a decimal point."
            )
        if found[2] and found[2] not in map(str.upper, units):
            raise ValueError(f"Its {key} = {self.optional(key)} must have the unit {units[0]}.")
        if not least <= float(found[1]) <= most:
            raise ValueError(f"Its {key} = {found[1]} must be from {least:.7g} to {most:.7g}.")
        return float(found[1])

    def angle(self, key: str, least: float = -360, most: float = 360) -> float:
        return math.radians(self.number(key, least, most, "deg"))

    def time(self, key: str) -> datetime:
        text = self.text(key)
        # A spreadsheet drops the seconds, and each is 7 km of a low orbit.
        if not re.match(r"\d{4}-(\d\d-\d\d|\d{3})[T ]\d\d:\d\d:\d\d", text):
            raise ValueError(f"Its {key} = {text} is not a time such as 2027-03-01T12:00:00.")
        return read_epoch(text, self.text("TIME_SYSTEM"))


def _element_set(records: list[Record], implied: dict[str, str]) -> ElementSet:
    from sgp4.api import WGS72, Satrec

    if len(records) != 1:
        raise ValueError(f"It holds {len(records)} element sets. Give one, of one object.")
    fields = _Fields(records[0], implied)
    _require_sgp4(fields)
    epoch, satellite = fields.time("EPOCH"), Satrec()
    if fields.optional("REF_FRAME_EPOCH") and fields.time("REF_FRAME_EPOCH") != epoch:
        raise ValueError("Its REF_FRAME_EPOCH is not its EPOCH, and SGP4 works in TEME of date.")
    satellite.sgp4init(
        WGS72,
        "i",
        0,  # the catalogue number changes no state, and sgp4 refuses a large one
        (utc_of(epoch) - _SGP4_DAY_ZERO) / timedelta(days=1),
        fields.number("BSTAR", -1e9, 1e9, "1/ER", "1/[Earth radii]", "1/Earth radii"),
        0.0,  # nor does SGP4 use the two derivatives of the mean motion
        0.0,
        fields.number("ECCENTRICITY", 0, 0.9999999, "n/a"),
        fields.angle("ARG_OF_PERICENTER"),
        fields.angle("INCLINATION", 0, 180),
        fields.angle("MEAN_ANOMALY"),
        fields.number("MEAN_MOTION", 1e-8, 100, "rev/day") * 2 * math.pi / 1440,
        fields.angle("RA_OF_ASC_NODE"),
    )
    name = fields.optional("OBJECT_NAME") or fields.optional("NORAD_CAT_ID")
    return ElementSet(name, fields.optional("OBJECT_ID"), epoch, satellite, _gone_by(fields))


def _require_sgp4(fields: _Fields) -> None:
    """Mean elements mean something only to the theory that they were fitted with."""
    advice = "Give elements for SGP4, or a state in an OPM."
    for key, allowed in _NEEDED_BY_SGP4.items():
        if (value := fields.text(key)) not in allowed:
            raise ValueError(f"Its {key} is {value}, and only {allowed[0]} is read. {advice}")
    if (kind := fields.optional("EPHEMERIS_TYPE")) and not re.fullmatch(r"0+(\.0*)?", kind):
        raise ValueError(
            f"Its EPHEMERIS_TYPE is {kind}{' (SGP4-XP)' * (kind == '4')}, and SGP4 reads only "
            f"type 0. {advice}"
        )
    for key in ("BTERM", "AGOM"):
        if fields.optional(key):
            raise ValueError(f"It has {key}, which belongs to SGP4-XP. {advice}")
    if fields.optional("SEMI_MAJOR_AXIS"):
        raise ValueError(
            "It has SEMI_MAJOR_AXIS, which may be Kozai's or Brouwer's, kilometres apart. Give "
            "MEAN_MOTION alone."
        )


def _gone_by(fields: _Fields) -> datetime | None:
    """The end of the day on which Space-Track says that it decayed."""
    day = fields.optional("DECAY_DATE") or fields.optional("USER_DEFINED_DECAY_DATE")
    if not re.match(r"\d{4}-\d\d-\d\d", day):
        return None
    return read_epoch(day[:10], "UTC") + timedelta(days=1)
