"""Name a design's governor, and list its settings."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ...governors.parameter import Grid
from ...governors.routine import Routine
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..report import Section
from ..wording import number, seconds_text

_GUARANTEES = {
    "admissible set": "tests each reference against the maximal output admissible set",
    "certificate": "predicts each reference until the limits are shown to hold for ever",
    "first order": "predicts each reference for {horizon}, with a tube of first order",
    None: "predicts each reference for {horizon}",
}
_LONGEST = 80  # characters in a setting


def governor_line(design: Design, run: Trajectory, routine: Routine | None) -> str:
    if not design.governor:
        return "There is no governor, so the law is given the target at once."
    line = f"The governor is {type(design.governor).__name__}."
    if not routine:
        return line
    line += f" It updates every {seconds_text(routine.period)}"
    guarantee, horizon = run.effort.get("guarantee"), routine.recipe.horizon
    if guarantee or horizon:
        line += f", and {_GUARANTEES[guarantee].format(horizon=seconds_text(horizon))}"
    return f"{line}."


def governor_section(design: Design, run: Trajectory, routine: Routine | None) -> Section:
    governor = design.governor
    if not governor:
        return Section("")
    given = vars(governor)
    names = [f.name for f in fields(governor)] if is_dataclass(governor) else list(given)
    settings = {name: _text(getattr(governor, name)) for name in names if name[0] != "_"}
    if settings.get("method", "scan") != "scan":
        settings.pop("scan_points", None)
    if settings.get("delta") == "0":
        del settings["delta"], settings["distance"]
    if routine and settings.get("period") == "none":
        settings["period"] = _text(routine.period)
    units = {"period": " s", "horizon": " s" if routine and routine.recipe.horizon else ""}
    rows = [[k, text + units.get(k, "")] for k, text in settings.items() if text != "none"]
    features = {
        "uncertainty": design.uncertainty and design.uncertainty.enforce,
        "route": design.route,
        "delay": design.specification.delay,
    }
    beside = " and ".join(name for name, used in features.items() if used)
    text = governor_line(design, run, routine) + f" It allows for the design's {beside}." * bool(
        beside
    )
    return Section("The governor", text, ("Setting", "Value"), rows)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{name}: {_text(entry)}" for name, entry in value.items()) or "none"
    elif isinstance(value, list | tuple | np.ndarray):
        entries = np.atleast_1d(value) if isinstance(value, np.ndarray) else value
        text = f"[{', '.join(map(_text, entries))}]"
    elif isinstance(value, Grid):
        text = f"{value.count} from {value.first:g}, by {value.step:g}"
    elif type(value) in (int, float, bool, str, type(None)) or isinstance(value, np.number):
        text = number(value.item() if isinstance(value, np.number) else value)
    elif isinstance(value, float):  # such as the default steady margin, which says what it means
        text = repr(value)
    else:
        text = "a formula" if callable(value) else f"a {type(value).__name__}"
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."
