"""IPOPT's proposal for the largest step. A bisection tests it again, and goes on below it."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...engine.nlp import Nlp
from ...engine.prediction_model import Ending
from ..runner import Runner
from ..steady_margin import DEFAULT_MARGIN
from ..update_program import UpdateProgram
from .bisection import Bisection


@dataclass(frozen=True, eq=False, kw_only=True)
class ProposedBisection(Bisection):
    """Its answer to the question "top" is `propose_top`."""

    def write(self, m: UpdateProgram) -> None:
        with m.entry("measure"):
            m.v.predictions_left, m.trial.thorough = ca.inf, 1
            m.set(predictions=0, failures=0)
            m.run("try_step")
        with m.entry("refuse"):  # which notes the limit that a step breaks
            m.v.predictions_left = ca.inf
            if m.probing:
                m.probing.try_step(m.line.kappa, m.probing.whole)
            else:
                m.run("try_step")
        m.ask("top")
        super().write(m)


def propose_top(terminal: bool, runner: Runner) -> None:
    slack, machine = _Slack(runner, terminal), runner.machine
    machine.set(bisection_top=(top := slack.maximise_kappa()))
    if beyond := [kappa for kappa in slack.failed if top < kappa <= 1]:
        refused = runner.aside("refuse", line_kappa=min(beyond))
        machine.set(held_by=refused["held_by"], held_ahead=refused["held_ahead"])
    machine.set(**{name: machine.scalar(name) + count for name, count in slack.counts.items()})


class _Slack(ca.Callback):  # type: ignore[misc]
    """How well a kappa passes, as a continuous function for IPOPT: at least 0 if it does."""

    def __init__(self, runner: Runner, terminal: bool) -> None:
        super().__init__()
        self._runner, self._terminal, self._best = runner, terminal, 0.0
        self._known: dict[float, float] = {}
        self.failed: list[float] = []
        self.counts = {"predictions": 0.0, "failures": 0.0}
        steps = {"h": 1e-5, "h_iter": 0}
        self.construct("slack", {"enable_fd": True, "fd_method": "forward", "fd_options": steps})

    def maximise_kappa(self) -> float:
        """The largest kappa seen to pass, or 1 if none did."""
        self._slack(1.0)
        kappa = ca.MX.sym("kappa")
        options = {"hessian_approximation": "limited-memory", "max_iter": 15, "tol": 1e-4}
        nlp = Nlp({"x": kappa, "f": -kappa, "g": self(kappa)}, **options)
        for start in (0.9, 0.5, 0.05):
            if self._best < start:
                nlp(x0=start, lbx=0, ubx=1, lbg=0)
        return self._best or 1.0

    def eval(self, arguments: list[Any]) -> list[float]:
        return [self._slack(float(arguments[0]))]

    def _slack(self, kappa: float) -> float:
        if kappa not in self._known:
            machine = self._runner.aside("measure", line_kappa=kappa)
            for name in self.counts:
                self.counts[name] += machine.scalar(name)
            if not machine.scalar("trial_passed"):
                self.failed.append(kappa)
            elif kappa <= 1:
                self._best = max(self._best, kappa)
            slacks = [*(machine["lowest"] - machine["floor"])]
            if "steady_floor" in machine.code.layout.spans:
                floor = machine["steady_floor"]
                sizes = floor / DEFAULT_MARGIN  # which take the limits' units out
                slacks = [*(slacks / sizes), *((machine["steady_margins"] - floor) / sizes)]
            if self._terminal:
                ends = [machine.scalar("level"), machine.scalar("terminal_value")]
                level, value = np.maximum(ends, 1e-300)
                slacks.append(math.log(level) - math.log(value))
            completed = machine.scalar("ending") <= Ending.VIOLATED
            self._known[kappa] = float(np.clip(min(slacks), -50, 50)) if completed else -50.0
        return self._known[kappa]
