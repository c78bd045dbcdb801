"""Two-line element sets."""

import re
from datetime import timedelta

from .element_sets import ElementSet
from .epochs import J2000, JULIAN_J2000, read_epoch


def read_tle(text: str) -> ElementSet:
    from sgp4.api import Satrec
    from sgp4.earth_gravity import wgs72
    from sgp4.io import twoline2rv, verify_checksum

    lines = [line.strip() for line in text.splitlines() if line.strip()]
    starts = [k for k in range(len(lines) - 1) if (lines[k][:2], lines[k + 1][:2]) == ("1 ", "2 ")]
    if len(starts) != 1:
        raise ValueError(
            f"It holds {len(starts)} element sets, and no CCSDS header. Give a CCSDS OPM, OEM or "
            "OMM, or one two-line element set."
        )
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
    utc = J2000 + timedelta(days=satellite.jdsatepoch - JULIAN_J2000)
    utc += timedelta(days=satellite.jdsatepochF)
    return ElementSet(name, object_id, read_epoch(utc.isoformat(), "UTC"), satellite)
