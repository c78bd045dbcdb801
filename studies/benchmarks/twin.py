"""A loop in NumPy alone, so that a test of govern shares no code with it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
_SUBSTEPS = 4
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Twin:
    """Each formula takes and gives arrays with a row for each entry and a column for each case."""

    motion: Callable[[Array, Array, Array, Array], Array]
    """The rate, or a discrete plant's next state, of (state, input, constants, varying)."""
    law: Callable[[Array, Array, Array], Array]
    """The command and then the next memory, of (sensed state, memory, reference)."""
    margins: Callable[[Array, Array], Array]
    """Of (state, input), as shares of each limit. A limit may read only one of the two."""
    rest: Callable[[Array], Array]
    """The nominal plant's state at rest under a reference."""
    hold: float
    samples: int  # in a run
    settling: int  # the samples that outlast a transient
    origin: Array  # the reference under which the loop rests at the start
    target: Array
    varying: Array  # a row (least, greatest) for each
    constants: Array = field(default_factory=lambda: np.empty((0, 2)))
    sensing: Array  # the largest error in each state
    memory: int = 0  # its entries start at 0
    discrete: bool = False

    @property
    def start(self) -> Array:
        return self.rest(self.origin[:, None])[:, 0]

    @property
    def substeps(self) -> int:
        """In a hold. The varying parameters may switch, and the limits are read, at each."""
        return 1 if self.discrete else _SUBSTEPS

    @property
    def corners(self) -> Array:
        """A row for each corner of the constants' box. Opposite corners are at opposite ends."""
        return np.array(list(product(*self.constants)))


def slopes(formula: Callable[..., Array], *arguments: Array) -> list[Array]:
    """The Jacobian by each argument, shape (cases, the formula's entries, the argument's)."""
    value, found = formula(*arguments), []
    for place, argument in enumerate(arguments):
        jacobian = np.empty((len(argument), *value.shape))
        for row in range(len(argument)):
            nudged = argument.copy()
            nudged[row] += _NUDGE
            jacobian[row] = formula(*arguments[:place], nudged, *arguments[place + 1 :]) - value
        found.append(jacobian.T / _NUDGE)
    return found
