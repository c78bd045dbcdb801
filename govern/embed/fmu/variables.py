"""The unit's variables, and where its C keeps each one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ...governors.base import CStatus
from ...loop.requirements import requirements
from ...loop.signals import Array, Signals
from ...simulation.design import Design
from .. import c_text

MEANINGS = {
    "BAD_INPUT": "a value is not finite, or is out of its range",
    "OUTSIDE_DOMAIN": "the model does not hold at this state or target",
    "INFEASIBLE": "a limit is or was broken, or no reference keeps the limits",
    "NUMERIC_FAULT": "a result was not finite",
    "BLOCKED": "the governor will stop short of this target",
    "BRIDGED": "the state was lost, and the model's was used in its place",
}


def meanings(manifest: Mapping[str, Any]) -> dict[str, str]:
    """Of the statuses that this export can give."""
    fed = any(manifest.get("plan", {}).values())
    return MEANINGS | ({"BAD_REQUEST": "the request or the preview was not usable"} if fed else {})


@dataclass(frozen=True)
class Variable:
    """One scalar. `member` is its place in the C struct of the inputs, or of the sampler."""

    name: str
    description: str
    unit: str = ""
    member: str = ""
    causality: str = "output"
    type: str = "Real"
    start: float | None = None
    bounds: Mapping[str, float] = field(default_factory=dict)


def variables(design: Design, manifest: Mapping[str, Any]) -> list[Variable]:
    """In the order of their value references, which unit.c.jinja relies on."""
    loop, reference = design.loop, design.loop.law.reference
    first = loop.equations.sensed(loop.point(x=design.x0, p=design.parameters_at(0.0)))
    statuses = ", ".join(f"{CStatus[name].value} {name}" for name in ("OK", *meanings(manifest)))
    arrived = Variable("arrived", "1 if the arrival test held at the last sample", type="Integer")
    limits = "".join(f", {k} {limit.name}" for k, limit in enumerate(loop.constraints))
    text = f"The limit that held the last update back: -1 none{limits}"
    held_by = Variable("held_by", text, type="Integer")
    text = "From the last update until that limit would bind; -1 at no one time"
    held_ahead = Variable("held_ahead", text, "s", "controller.held_ahead")
    governed = manifest["update_period_s"] is not None
    return [
        *_inputs(
            "state", loop._sensors, "The plant's {}, as measured", ca.DM(first.x).full().ravel()
        ),
        *_inputs("target", reference, "The {} to reach", design.targets[0][1]),
        *_parameters(design, manifest),
        *_feeds(design, manifest.get("plan", {})),
        *_signals("command", loop.plant.input, "The {} to apply until the next sample"),
        *_signals("reference", reference, "The {} that the law steers to now", "controller."),
        *_margins(design),
        Variable("sample_time", "When the command was computed", "s", "sample_time"),
        Variable("next_sample_time", "When the next sample is due", "s", "next_sample_time"),
        *[held_ahead] * governed,
        Variable("status", f"Of the last sample and update: {statuses}", type="Integer"),
        Variable("off_time_samples", "How many samples were taken early or late", type="Integer"),
        Variable("missed_samples", "How many samples were never taken", type="Integer"),
        *[arrived] * manifest["tells_arrival"],
        *[held_by] * governed,
    ]


def _entries(group: str, name: str, shape: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """Each entry's name and C member. FMI counts from 1, and the C keeps a matrix row by row."""
    whole, member = f"{group}.{name}", f"{group}.{c_text.member(name)}"
    if np.prod(shape) == 1:
        yield whole, member
        return
    for flat, index in enumerate(np.ndindex(shape)):
        yield f"{whole}[{','.join(str(k + 1) for k in index)}]", f"{member}[{flat}]"


def _signals(group: str, signals: Signals, text: str, holder: str = "") -> Iterator[Variable]:
    for signal in signals:
        for name, member in _entries(group, signal.name, (signal.size,)):
            yield Variable(name, text.format(signal.name), signal.unit, holder + member)


def _inputs(group: str, signals: Signals, text: str, starts: Array) -> Iterator[Variable]:
    for variable, start in zip(_signals(group, signals, text), starts, strict=True):
        yield replace(variable, causality="input", start=float(start))


def _feeds(design: Design, plan: Mapping[str, Any]) -> Iterator[Variable]:
    """A preview is of changes, so that one which is left unconnected stands for none."""
    inputs, reference = design.loop.plant.input, design.loop.law.reference
    if plan.get("filters"):
        first = design._requests(np.zeros(1))[0] if design._requests else np.zeros(inputs.size)
        yield from _inputs("requested", inputs, "The {} to pass on, if it is safe", first)
    for k in range(1, plan.get("preview", 0)):
        text = f"By how much the target's {{}} will have changed, {k} updates from now"
        yield from _inputs(f"preview[{k}]", reference, text, np.zeros(reference.size))


def _margins(design: Design) -> Iterator[Variable]:
    for limit in design.loop.constraints:
        text = f"By how much the limit {limit.name} is met; below 0 it is broken"
        text += "; not enforced" * limit.advisory
        member = f"controller.margins.{c_text.member(limit.name)}"
        yield Variable(f"margins.{limit.name}", text, limit.unit, member)


def _parameters(design: Design, manifest: Mapping[str, Any]) -> Iterator[Variable]:
    """A measured one is an input, since it changes all the time."""
    first = design.parameters_at(0.0)
    starts = design.loop.p if first is None else first
    for name, parameter in design.loop.all_parameters.items():
        if c_text.member(name) not in manifest["parameters"]:
            continue
        needs = [text for text, _ in requirements(parameter, parameter.value)]
        text = "; ".join([f"The model's {name}", *needs])
        bounds = {"min": 0.0} if parameter.positive else {}
        if parameter.within:
            sides = zip(("min", "max"), parameter.within, strict=True)
            bounds |= {side: float(bound) for side, bound in sides if np.isfinite(bound)}
        values = starts[design.loop.places_of(name, "The parameter")].tolist()
        entries = _entries("parameters", name, np.shape(parameter.value))
        for (label, member), value in zip(entries, values, strict=True):
            entry = Variable(
                label, text, parameter.unit, member, "parameter", "Real", value, bounds
            )
            if name in design.measured:
                entry = replace(
                    entry, name="measured." + label.partition(".")[2], causality="input"
                )
            yield entry
