"""What a model says of its engine, and how often its law must then be sampled."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from govern import Expression, InputError, Values

from .tables import ThrustingScenario

SAMPLES_PER_ORBIT = 200  # for a continuous law that must be sampled
_FINE = 0.4  # of the largest pulse that the tolerance allows, where the choice is ours
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Engine:
    """It is commanded on radial, transverse and normal axes."""

    scenario: ThrustingScenario
    full: Callable[[Values], Expression]  # the command at full thrust
    per_axis: bool = False  # whether that is three limits, each on an axis
    acceleration: float  # at full thrust, in m/s^2
    largest_pulse: float  # in m/s; any more could step right across the arrival tolerance
    frame_rate: Callable[[Values], Expression]  # at which those axes turn, in rad/s
    fastest_turn: float  # the most that that will be
    linear: bool = False  # whether it is the sum of the commands that counts, and not their timing

    def __post_init__(self) -> None:
        slew, pulses = self.scenario.max_slew_deg_s, self.scenario.pulses
        if slew and math.radians(slew) <= self.fastest_turn:
            raise InputError(
                f"The orbit itself turns the thrust at up to {math.degrees(self.fastest_turn):.3g} "
                "deg/s. Allow more.",
                "limits.max_slew_deg_s",
            )
        if slew and pulses and self.per_axis:
            raise InputError(
                "With a limit on each axis, on-off thrusters are fixed and do not turn. Remove it, "
                "or thruster.kind.",
                "limits.max_slew_deg_s",
            )
        if pulses and pulses.min_on_s > self._longest_pulse:
            raise InputError(
                f"So long a pulse gives {pulses.min_on_s * self.acceleration:.3g} m/s, and the "
                f"tolerances in [arrival] allow {self.largest_pulse:.3g}. Give at most "
                f"{0.999 * self._longest_pulse:.3g} s, lower the thrust, or widen them.",
                "thruster.min_on_s",
            )

    @property
    def _longest_pulse(self) -> float:
        return self.largest_pulse / self.acceleration

    def hold(self, usual: float) -> float:
        """The longest whole fraction of the usual hold that makes pulses short enough."""
        if not (pulses := self.scenario.pulses):
            return usual
        fine = _FINE * self._longest_pulse
        allowed = max(fine, 1.1 * pulses.min_on_s)
        parts = math.ceil(usual / fine - _ROUNDING)
        while in_holds(pulses.min_on_s, usual / parts) > allowed:
            parts += 1
        return usual / parts

    def pulse(self, hold: float) -> float:
        """The least, in m/s."""
        pulses = self.scenario.pulses
        return self.acceleration * in_holds(pulses.min_on_s, hold) if pulses else 0.0

    def warnings(self, asked: float | None, hold: float | None) -> Iterator[str]:
        """`asked` is the scenario's own hold, which is 0 for continuous feedback."""
        if hold and asked is not None and asked != hold:
            why = "Pulses, noise and a limit on turning need samples"
            why = "A pulse must be short beside the arrival tolerance" if asked else why
            yield f"{why}, so law.hold_s is taken as {hold:.6g} s."
        if table := self.scenario.navigation:
            noise = math.hypot(table.velocity_sigma_m_s, self.fastest_turn * table.position_sigma_m)
            if noise > self.largest_pulse:
                yield (
                    "The noise of [navigation] is larger than the tolerances in [arrival], so the "
                    "dead band cannot keep the law from chasing it. Widen them."
                )


def in_holds(seconds: float, hold: float) -> float:
    """Rounded up to whole holds, and at least one."""
    return hold * max(1, math.ceil(seconds / hold - _ROUNDING))


def dividing(period: float, longest: float) -> float:
    """The longest hold, up to `longest`, of which a governor's period is a whole number."""
    return period / math.ceil(period / longest - _ROUNDING)
