"""Gains from the acceleration limits, and the bound that they put on the radial law."""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from govern import InputError

from .scenario import LawTable

_PRESET_LIMIT = 1e-6 * 42164.0**2 / 398600.4418  # the presets' 1 mm/s^2, over gravity at GEO


class Shape(NamedTuple):
    """What the recipe begins with. The scenario's keys of the same names say what each is."""

    shares: list[float]
    lam: float
    kap_l: float
    bend: float
    over: float
    rho: float
    kp: float
    z_sat: float = 0.02
    c1: float = 1.0
    wh: float = 1e3
    kh: float = 4e-3


PRESETS = {
    "geo-sum": Shape([0.73, 0.14, 0.13], 0.05, 0.4, 0.2, 1.1, 1e4, 1.2),
    "geo-clip": Shape([0.93, 0.07, 2.0], 0.15, 0.6, 0.12, 3.0, 1e5, 3.0),
    "gto-sum": Shape([0.42, 0.02, 0.56], 0.26, 0.7, 0.25, 2.5, 1e14, 2.0),
    "gto-clip": Shape([0.82, 0.18, 2.0], 0.085, 0.4, 0.05, 1.2, 1e12, 0.07),
}


@dataclass(frozen=True)
class Gains:
    """In units where p0 = mu = 1."""

    lam: float
    eps: float
    alpha: float
    c1: float
    c2: float
    lam_bar: float
    eps_bar: float
    kap_l: float
    kap_b: float
    rho: float
    kp: float
    wh: float
    kh: float

    def radial_bound(self) -> float:
        """The most that |u1| + |u2| can be, at any state."""
        most_R, K = _factors(math.sqrt(self.alpha) * self.eps * math.pi / 2)
        slope = 2 * self.lam / (math.pi * self.eps)
        first, second = 1 / self.c1, slope / self.c2
        cross = (1 + 2 * slope) / math.sqrt(2 * self.c1 * self.c2)
        S = first + second + math.hypot(first - second, cross)
        u2 = K * (self.lam + self.eps**2 / self.lam) / math.sqrt(self.alpha)
        return most_R * self.eps_bar * S / self.lam + u2


def _factors(bend: float) -> tuple[float, float]:
    """The bounds on R and on (1 + 3 b^2) a D R, where `bend` bounds b = sqrt(alpha) phi."""
    most_R = 1 / max(0.75, 1 - bend / 2)
    return most_R, most_R * (1 + 3 * bend**2) * (math.pi / 2 + math.atan(bend))


def design_gains(table: LawTable, radial: float, transverse: float) -> Gains:
    """Gains for these limits, as fractions of gravity at the target. Those given are kept."""
    from scipy.optimize import brentq

    given = table.model_dump(exclude_none=True)
    preset = PRESETS[table.preset]
    # A lower limit needs a larger rho. The cube is a rule of thumb, which each run checks.
    preset = preset._replace(rho=preset.rho * max(1, _PRESET_LIMIT / min(radial, transverse)) ** 3)
    shape = preset._replace(**{key: given[key] for key in Shape._fields if key in given})
    lam, (first, second, third) = shape.lam, (share * radial for share in shape.shares)
    most_R, K = _factors(shape.bend)
    width = 2 * shape.bend / math.pi
    linear = second / (K * lam)  # 1/sqrt(alpha), but for a small cubic term
    cubic = (width * linear / lam) ** 2
    w = linear * brentq(lambda y: y + cubic * y**3 - 1, 0, 1, xtol=1e-300, maxiter=2000)
    slope, S = 2 * lam / (math.pi * width * w), 2 * shape.over
    eps_bar = given.get("eps_bar", shape.c1 * first * lam / (most_R * S))
    designed = Gains(
        lam=lam,
        eps=width * w,
        alpha=1 / w**2,
        c1=shape.c1,
        c2=shape.c1 * (2 * slope + (1 + 2 * slope) ** 2 / (4 * (shape.over - 1))) / S,
        lam_bar=eps_bar / shape.z_sat,
        eps_bar=eps_bar,
        kap_l=shape.kap_l,
        kap_b=third,
        rho=shape.rho,
        kp=shape.kp,
        wh=shape.wh,
        kh=shape.kh,
    )
    gains = replace(designed, **{f.name: given[f.name] for f in fields(Gains) if f.name in given})
    if not 1e-9 <= gains.eps / gains.lam <= 1e3:
        raise InputError(
            f"eps/lam is {gains.eps / gains.lam:.3g}, and the forwarding integral is accurate only "
            "from 1e-9 to 1e3. Move law.lam, law.eps or the radial limit toward the preset's.",
            "law",
        )
    return gains
