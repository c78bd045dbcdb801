"""A catalogue's mean elements, and the states that SGP4 gives for them until the orbit decays."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from govern import Array

from .epochs import days_since_j2000, utc_of
from .mechanics.frames import to_eme2000

_UNDER_THE_SURFACE = 6  # SGP4's error code
# In days. The first follows the Moon's pull on a perigee; the second finds its height to 30 m.
_COARSE_STEP, _FINE_STEP = 0.25, 5 / 86400
_GRAZING_KM = 50.0  # more than J2 moves an osculating perigee in one orbit
_LONGEST_GRAZE = 100.0  # in days; it only bounds the work, as no satellite lasts an orbit so low


@dataclass(frozen=True, eq=False)
class ElementSet:
    name: str
    object_id: str
    epoch: datetime  # in TT
    satellite: Any  # sgp4's Satrec
    gone_by: datetime | None = None  # in TT, if the catalogue says that it has decayed

    def days_to(self, epoch: datetime) -> float:
        """As SGP4 counts them, with no leap seconds."""
        return (utc_of(epoch) - utc_of(self.epoch)) / timedelta(days=1)

    def state(self, epoch: datetime) -> Array:
        """In km and km/s in EME2000. A time at which there is none raises ValueError."""
        if self.gone_by and epoch >= self.gone_by:
            raise ValueError("It decayed before the run starts, by its DECAY_DATE.")
        days = self.days_to(epoch)
        _require_in_orbit(self.satellite, days)
        _, *vectors = self.satellite.sgp4_tsince(1440 * days)
        return np.ravel(vectors @ to_eme2000("TEME", days_since_j2000(epoch)).T)


def _require_in_orbit(satellite: Any, days: float) -> None:
    """SGP4 judges only the instant that it is asked for, so the whole way there is searched.

    It carries an eccentric orbit through the Earth and out again. And its drag is a polynomial
    that is squared, so an orbit that has shrunk to nothing grows back.
    """
    span = abs(days)
    early = np.geomspace(_FINE_STEP, 10, 300)  # strong drag is over within one coarse step
    ends = np.union1d(early[early < span], np.arange(0, span, _COARSE_STEP))
    ends = math.copysign(1, days) * np.concatenate([[0], ends[1:], [span]])
    failures, heights = _failures_and_perigees(satellite, ends)
    low, grazed = (failures != 0) | (heights < _GRAZING_KM), 0.0
    for k in np.flatnonzero(low[:-1] | low[1:]):
        length = abs(ends[k + 1] - ends[k])
        times = np.linspace(ends[k], ends[k + 1], 2 + int(length / _FINE_STEP))
        failures, _ = _failures_and_perigees(satellite, times)
        if (failed := np.flatnonzero(failures)).size:
            raise _refusal(int(failures[failed[0]]), times[failed[0]], days)
        if (grazed := grazed + length) > _LONGEST_GRAZE:
            raise ValueError(
                f"It has decayed: by SGP4 its perigee is under {_GRAZING_KM:g} km for months "
                "between its epoch and the run's. Give elements of the run's time."
            )


def _failures_and_perigees(satellite: Any, days: Array) -> tuple[Array, Array]:
    """SGP4's error codes, or -1 for no number; and the osculating perigee's height in km."""
    whole = np.full(days.size, satellite.jdsatepoch)
    codes, r, v = satellite.sgp4_array(whole, satellite.jdsatepochF + days)
    with np.errstate(all="ignore"):
        momentum = np.cross(r, v)
        e = np.cross(v, momentum) / satellite.mu - r / np.linalg.norm(r, axis=1, keepdims=True)
        perigee = np.sum(momentum**2, axis=1) / satellite.mu / (1 + np.linalg.norm(e, axis=1))
    failures = np.where((codes == 0) & ~np.isfinite(perigee), -1, codes.astype(int))
    return failures, perigee - satellite.radiusearthkm


def _refusal(code: int, failed_at: float, days: float) -> ValueError:
    from sgp4.api import SGP4_ERRORS

    side = "before" if days < 0 else "after"
    when = f"{abs(failed_at):.6g} days {side} its epoch" if failed_at else "at its own epoch"
    if code == _UNDER_THE_SURFACE:
        what = f"It has decayed: SGP4 puts it under the surface {when}"
    else:
        cause = SGP4_ERRORS.get(code, "it gives no number")
        what = f"SGP4 fails {when}, as it does for an orbit that has decayed ({cause})"
    if not failed_at:
        return ValueError(f"{what}. Check its elements.")
    return ValueError(
        f"{what}, and the run starts {abs(days):.6g} days {side} that epoch. Start nearer to it, "
        "or give elements of the run's time."
    )
