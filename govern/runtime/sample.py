"""The calls of one sample of a Controller: any update that is due, and then the step.

They are those that the manual's C makes. sample.c makes them all in one call, wherever the two
Programs are compiled in double precision and the law is sampled. Otherwise Python makes them.
"""

import ctypes
import math
from typing import Any

import numpy as np

from ..engine.binding import CMachine, Copies, CUpdates, fields, library
from ..governors.base import CStatus
from ..loop.signals import Array
from .shell import Shell
from .updates import ProgramUpdates

_UNEVENTFUL = (CStatus.OK, CStatus.BUSY, CStatus.NOT_READY)  # of the calls of a delayed update
_LEFT_TO_PYTHON = -1
_PLACES = (
    "t x since_step since_begun since_kept u next_z call_status call_request call_commit "
    "call_keep call_over call_samples call_insist call_asked call_broken answer_ready"
)
_ENTRIES = "step begin apply set_target"
_ARRAYS = "controller angles before turns state command target last_x"


class _Sampler(ctypes.Structure):
    """That of sample.c."""

    _fields_ = [
        ("law", CMachine),
        ("updates", CUpdates),
        ("loaded", Copies),
        *fields(ctypes.c_long, f"{_PLACES} {_ENTRIES}"),
        *fields(ctypes.c_long, "sensors inputs memory_size references angle_count delay"),
        *fields(ctypes.c_double, "period early"),
        *fields(ctypes.c_void_p, f"clock {_ARRAYS}"),
    ]


class Sampler:
    """Set `state` before each call. The shell's clock has the status, and the last good time."""

    def __init__(self, shell: Shell, delay: int) -> None:
        self._shell, self._delay, self._clock = shell, delay, shell.clock
        self._loop, pilot = shell.programs.specification.loop, shell.programs.pilot
        self._period = pilot.period if pilot else math.inf
        self._early = (self._loop.sample_period or 1e-6 * self._period) / 2
        self.state, self.last_x = np.zeros((2, self._loop._sensors.size))
        self._command = np.zeros(self._loop.plant.input.size)
        self._target = np.zeros(self._loop.law.reference.size)
        self._library: Any = None

    def compile(self) -> None:
        """Once the shell has started, and has compiled its Programs."""
        shell, programs, updates = self._shell, self._shell.programs, self._shell.updates
        if programs.single or not (self._loop.sampled and shell.law.compiled):
            return
        if not (updates is None or (isinstance(updates, ProgramUpdates) and updates.compiled)):
            return
        if not (found := library(__package__, "sample.c", "sample")):
            return
        law, sizes = programs.law_program, self._loop.equations.law.sizes
        turns = np.array([(angle.place, angle.turn) for angle in programs.angles], dtype=float)
        self._arrays = (shell.controller, shell.angles, np.zeros(law.size), turns)
        arrays = (*self._arrays, self.state, self._command, self._target, self.last_x)
        self._struct = _Sampler(
            law=CMachine.of(shell.law),
            updates=updates.bound_to(law, law.state_name, "x") if updates else CUpdates(),
            loaded=Copies.of((law.span(name),) * 2 for name in shell.kept_names),
            **{name: law.span(name).start for name in _PLACES.split()},
            **{name: law.number(name) for name in _ENTRIES.split() if name in law.entries},
            **{name: a.ctypes.data for name, a in zip(_ARRAYS.split(), arrays, strict=True)},
            sensors=sizes["x"],
            inputs=sizes["u"],
            memory_size=sizes["z"],
            references=sizes["r"],
            angle_count=len(turns),
            delay=self._delay,
            period=self._period,
            early=self._early,
            clock=ctypes.addressof(self._clock),
        )
        found.sample.argtypes = [ctypes.c_void_p, ctypes.c_double]
        found.sample_target.argtypes = [ctypes.c_void_p]
        self._library, self._address = found, ctypes.addressof(self._struct)

    def sample(self, t: float) -> Array:
        """The command."""
        if not self._library:
            return self.step(t, self.update(t))
        result = self._library.sample(self._address, t)
        if result == _LEFT_TO_PYTHON:
            applied, updated = CStatus(self._clock.status), self.update(t)
            return self.step(t, applied or updated)
        return self._command.copy() if result else self._loop.safe_command

    def set_target(self, target: Array) -> int:
        """Its CStatus."""
        if not self._library:
            return self._shell.set_target(target)
        self._target[:] = target
        status: int = self._library.sample_target(self._address)
        return status

    def update(self, t: float) -> CStatus:
        shell = self._shell
        if not (shell.updates and math.isfinite(t)):
            return CStatus.OK
        if not self._delay:
            return shell.update(t, self.state) if self._is_due(t) else CStatus.OK
        statuses = [shell.update_apply(t)]
        if self._is_due(t):
            statuses.append(shell.update_begin(t, self.state, self._delay))
            while shell.update_continue() == CStatus.BUSY:
                pass
        return next((status for status in statuses if status not in _UNEVENTFUL), CStatus.OK)

    def step(self, t: float, updated: CStatus) -> Array:
        shell = self._shell
        status, command = shell.step(t, self.state)
        if status in (CStatus.OK, CStatus.BRIDGED):
            self._clock.last_t, self.last_x[:] = t, shell["x"]
            status = CStatus.INFEASIBLE if shell["call_broken"][0] else status or updated
        self._clock.status = status
        return command

    def _is_due(self, t: float) -> bool:
        """At each multiple of the period. A time that jumps either way starts the count again."""
        clock, period, early = self._clock, self._period, self._early
        if clock.next_update - period - early <= t < clock.next_update - early:
            return False
        clock.next_update = (math.floor((t + early) / period) + 1) * period
        return True
