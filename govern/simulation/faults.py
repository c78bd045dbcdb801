"""What goes wrong in service, for a study to meet first."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import finite_array


@dataclass(frozen=True, eq=False, kw_only=True)
class Faults:
    """Faults of the control computer. A sampled loop is simulated as exported code would meet them.

    Each time is rounded to the nearest sample.

    Args:
        delay: How many samples pass from when an update reads the state until its reference acts,
            as `update_begin` takes it in C. No other update begins meanwhile.
        lost_samples: The times, in s, at which the sensors give no state. The law's safe command is
            then held, unless the design rides through, and an update under way is discarded.
        resets: The times, in s, at which the controller loses its memory and starts again. The safe
            command is held until it has found a safe reference.

    Raises:
        InputError: The delay is not a whole number from 0 to 10,000.
    """

    delay: int = 0
    lost_samples: Sequence[float] = ()
    resets: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or not 0 <= self.delay <= 10_000:
            raise InputError("The delay is a whole number of samples, 0 to 10,000.", "faults.delay")

    def samples(self, loop: ClosedLoop, duration: float) -> tuple[set[int], set[int]]:
        """Convert the times of the faults to the numbers of samples.

        Args:
            loop: The loop, which gives the sample period.
            duration: The length of the run, in s.

        Returns:
            The samples that are lost, and the samples with a reset.

        Raises:
            InputError: The law has no constant sample period, or a time lies outside the run.
        """
        if not (hold := loop.sample_period):
            raise InputError("Faults need a law that is sampled at a constant rate.", "faults")

        def numbers(name: str) -> set[int]:
            times = finite_array(getattr(self, name), f"The {name}").ravel()
            if np.any(times < hold / 2) or np.any(times > duration):
                message = f"Give times from the second sample, at {hold:g} s, to {duration:g} s."
                raise InputError(message, f"faults.{name}")
            return set(np.round(times / hold).astype(int).tolist())

        return numbers("lost_samples"), numbers("resets")
