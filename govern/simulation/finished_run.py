"""Read from a simulator that has stopped how its run ended, and make the Trajectory."""

import re
import statistics
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.integrators import Solver
from ..engine.machine import Machine
from ..engine.switches import sliding
from ..governors.base import CStatus, Decision, Outcome, Situation
from ..governors.recipe import known_equilibrium
from ..governors.routine import RoutinePilot
from ..loop.parts import Output
from ..loop.signals import Array
from ..loop.status import Status
from ..loop.tracing import Point
from ..runtime.updates import ProgramUpdates, Updates
from .decisions import DecisionLog
from .design import Design
from .diagnosis import has_stalled
from .map_ranges import outside_maps
from .simulator_program import EVENTS, StopReason
from .sticking import is_stuck
from .trajectory import Margin, Trajectory


def metric_of(output: Output) -> str:
    """The name under which an accumulated output's total is reported."""
    return re.sub(r"\W+", "_", f"{output.name} {output.unit}").strip("_")


def sensed_situation(design: Design, simulator: Machine) -> Situation:
    p = simulator["p"][: design.loop.p.size] if design.measured else None
    state = "estimate" if design.loop.equations.sensing else "sensed"
    x, z, r, target = (simulator[name] for name in (state, "z", "r", "target"))
    return Situation(simulator.scalar("t"), x, z, r, target, p)


@dataclass(frozen=True, eq=False)
class FinishedRun:
    design: Design
    solver: Solver
    machine: Machine
    updates: Updates | None
    log: DecisionLog
    began: float  # by the performance counter

    def _last_decision(self) -> Decision | None:
        """If the run could not start, that is logged as one."""
        machine, updates = self.machine, self.updates
        if not updates or machine.scalar("stop_reason") != StopReason.NO_START:
            return updates.decision() if updates else None
        status = machine.scalar("call_status")
        if machine.scalar("answer_status"):
            decision = replace(updates.decision(), outcome=Outcome.INFEASIBLE)
        else:
            cause = (
                "breaks a limit"
                if status == CStatus.INFEASIBLE
                else "is outside the model's domain"
            )
            reason = f"The controller cannot start: the state that it senses {cause}."
            decision = Decision(machine["r"], Outcome.INFEASIBLE, reason=reason)
        self.log.add(0.0, decision, status, machine["target"])
        return decision

    def _status(self, decision: Decision | None, last: Array) -> tuple[Status, str]:
        machine, end = self.machine, int(self.machine.scalar("stop_reason"))
        if decision and end == StopReason.NO_START:
            return Status.INFEASIBLE, decision.reason
        if end >= StopReason.BOUNDARY:
            boundary = self.design.true_loop.boundaries[end - StopReason.BOUNDARY]
            return boundary.status, boundary.message
        if end == StopReason.UNBOUNDED:
            return Status.DIVERGED, ""
        if end == StopReason.NOT_FINITE:
            return Status.SOLVER_FAILED, (
                "The plant or the law gave NaN or infinity, or a hold that is not above 0. Look "
                "for a division by zero, or a root or logarithm of a negative number."
            )
        if end == StopReason.STUCK:
            return Status.SOLVER_FAILED, self._sliding()
        if machine.scalar("arrived"):
            return Status.ARRIVED, ""
        if self.design.arrival is None:
            return Status.COMPLETED, ""
        if decision and decision.reason and decision.outcome != Outcome.INFEASIBLE:
            return Status.BLOCKED, decision.reason
        if decision and decision.goal is not None:
            x = last[1 : 1 + self.design.x0.size]
            at = {
                "t": last[0],
                "x": x,
                "z": machine["z"],
                "r": machine["r"],
                "target": decision.goal,
                "p": sensed_situation(self.design, machine).p,
            }
            if np.all(self.design.loop.evaluate(self.design.arrival, **at) >= 0):
                return Status.BLOCKED, ""
        return Status.TIMEOUT, ""

    def _sampled(self) -> Array:
        """For each margin and then each event, whether it rests on samples and not on bounds."""
        machine = self.machine
        lowest = machine["lowest"]
        if self.design.true_loop.plant.period:
            return np.zeros(lowest.size + len(EVENTS))
        with np.errstate(invalid="ignore"):  # a margin may be infinite
            accuracy = np.maximum(0.01 * np.abs(lowest), 1e-6 * (machine["highest"] - lowest))
            inexact = lowest - machine["loose_bound"] > accuracy
        sampled = machine["sampled"]
        sampled[: lowest.size] += inexact
        return sampled

    def _sliding(self) -> str:
        machine, loop, true = self.machine, self.design.loop, self.design.true_loop
        p = np.concatenate([machine[name] for name in ("p", "acting", "noise", "scheduled")])
        at = Point(**{name: machine[name] for name in Point._fields[:-1]}, p=p)
        names, scale = loop.integrated_labels(true.plant), loop.scale(true.plant)
        return sliding(true.equations.loop, at, names, scale)

    def _has_stuck(
        self, decision: Decision | None, decisions: dict[str, Array], values: Array
    ) -> bool:
        """With no arrival test, only this tells that the run did not get there."""
        if self.design._requests or not (self.updates and decision and decisions):
            return False
        now = replace(sensed_situation(self.design, self.machine), target=self.updates.target)
        if not isinstance(self.updates.pilot, RoutinePilot):  # which may not say that it is blocked
            equilibrium = known_equilibrium(self.design.specification)
            if equilibrium and not equilibrium.admits(now.target, now):
                return False
        goal = now.target if decision.goal is None else decision.goal
        t, x = values[:, 0], values[:, 1 : 1 + self.design.x0.size]
        return is_stuck(self.updates.pilot, now, goal, decisions, t, x)

    def _stall(self, status: Status, decisions: dict[str, Array], stuck: bool) -> str:
        """Why the governor got no further, if that is why the run did not arrive."""
        machine, target = self.machine, self.machine["target"]
        waiting = status == Status.TIMEOUT and decisions and has_stalled(decisions, target)
        if self.design._requests or not (
            self.updates and (waiting or stuck or status == Status.BLOCKED)
        ):
            return ""
        machine.run("sense")
        why = self.updates.pilot.why_stalled(sensed_situation(self.design, machine))
        if status == Status.BLOCKED:
            # The search for the nearest one is local, so the message does not promise it.
            return why and f"The loop settled at an admissible reference, off the target. {why}"
        why = why or "It takes no further step, though the loop is at rest." * stuck
        return why and f"The governor stalled short of the target. {why}"

    def trajectory(self, values: Array) -> Trajectory:
        """`values` holds the rows that were recorded."""
        decision = self._last_decision()
        signals, groups = self.design.columns
        machine, true = self.machine, self.design.true_loop
        if len(values) > 1 and values[-1, 0] == values[-2, 0]:
            values = np.delete(values, -2, axis=0)
        status, message = self._status(decision, values[-1])
        if status == Status.INFEASIBLE:  # no command was given, so only the state is real
            real = {"time", *groups["state"], *groups.get("truth", ())}
            values[:, [s.name not in real for s in signals for _ in range(s.size)]] = np.nan
        margins: dict[bool, dict[str, Margin]] = {False: {}, True: {}}
        count = len(true.constraints)
        sampled = self._sampled()
        for c, worst, t, only_sampled in zip(
            true.constraints, machine["lowest"], machine["lowest_t"], sampled[:count], strict=True
        ):
            if status == Status.INFEASIBLE and c not in self.design.loop.state_limits:
                continue
            broken = not worst >= -c.tolerance
            margins[c.advisory][c.name] = Margin(
                float(worst), c.unit, float(t), broken, bool(only_sampled)
            )
        metrics: dict[str, Any] = {
            "arrival_time_s": machine.scalar("arrived_at") if status == Status.ARRIVED else None,
            "delta_v_m_s": None,
            "end_time_s": machine.scalar("t"),
        }
        totals = [output for output in true.outputs if output.accumulated]
        for output, total in zip(totals, machine["totals"], strict=True):
            metrics[metric_of(output)] = float(total)
        first = self.updates.pilot.first_record if isinstance(self.updates, ProgramUpdates) else {}
        decisions, of_decisions = self.log.table(first)
        metrics, seconds = metrics | of_decisions, self.log.seconds
        if self.design.ride_through:
            metrics["bridged_samples"] = int(machine.scalar("bridged"))
        if stuck := status == Status.COMPLETED and self._has_stuck(decision, decisions, values):
            message = decision.reason if decision else ""  # why there is no route
            status = Status.BLOCKED if message else Status.STALLED
        stall = "" if decision and decision.reason else self._stall(status, decisions, stuck)
        effort: dict[str, Any] = {
            "compiled": machine.compiled,
            "steps": int(machine.scalar("all_steps")),
            "tolerance": self.solver.tolerance,
            "sampled_events": [e for e, flag in zip(EVENTS, sampled[count:], strict=False) if flag],
            "compiled_s": machine.seconds
            + (self.updates.pilot.compiled_seconds if self.updates else 0),
            "median_update_s": statistics.median(seconds) if seconds else None,
            "total_s": time.perf_counter() - self.began,
        }
        if self.updates and isinstance(self.updates.pilot, RoutinePilot):
            effort |= self.updates.pilot.routine.guarantee
        if outside := outside_maps(
            true.equations.loop, machine["maps_least"], machine["maps_most"]
        ):
            effort["outside_maps"] = outside
        return Trajectory(
            status=status,
            message=" ".join([stall or message or status.advice, *outside]),
            signals=signals,
            groups=groups,
            values=values,
            constraints=margins[False],
            advisories=margins[True],
            metrics=metrics,
            decisions=decisions,
            effort=effort,
        )
