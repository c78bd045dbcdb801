"""The public structs of an export, and where their members lie in a Program's vectors."""

from dataclasses import dataclass

import numpy as np

from ..loop.requirements import requirements
from ..loop.signals import Signals
from ..runtime.programs import Programs
from ..simulation.design import Design
from . import c_text


@dataclass(frozen=True)
class Field:
    name: str
    unit: str
    size: int
    offset: int
    remark: str = ""

    @property
    def declaration(self) -> str:
        return f"double {self.name}{f'[{self.size}]' if self.size > 1 else ''};"

    @property
    def address(self) -> str:
        return f"{'&' if self.size == 1 else ''}value->{self.name}"


def structs_of(design: Design, programs: Programs) -> dict[str, list[Field]]:
    loop, parameters = design.loop, _parameter_fields(design, programs)
    measured = {c_text.member(name) for name in design.measured}
    limits = Signals(**{c.name: c.unit for c in loop.constraints})
    structs = {
        "state": _fields(
            loop._sensors, dict.fromkeys(loop.plant.angles, "; an angle, which may be wrapped")
        ),
        "command": _fields(loop.plant.input),
        "reference": _fields(loop.law.reference),
        "memory": _fields(loop._memory),
        "parameters": parameters,
        "measured": [field for field in parameters if field.name in measured],
        "margins": _fields(
            limits, {c.name: "; not enforced" for c in loop.constraints if c.advisory}
        ),
    }
    if design.cartesian:
        structs["cartesian"] = _fields(design.cartesian.navigation)
        structs["inertial_command"] = _fields(design.cartesian.inertial)
    return structs


def _fields(signals: Signals, remarks: dict[str, str] | None = None) -> list[Field]:
    return [
        Field(
            c_text.member(s.name),
            c_text.comment(s.unit) or "no unit",
            s.size,
            s.offset,
            (remarks or {}).get(s.name, ""),
        )
        for s in signals
    ]


def _parameter_fields(design: Design, programs: Programs) -> list[Field]:
    """The parameters that may change on line: those that the code reads and has not built in."""
    read = np.any([code.program.reads("p") for code in programs.codes], axis=0)
    fields, offset = [], 0
    for name, parameter in design.loop.all_parameters.items():
        shape, size = np.shape(parameter.value), int(np.size(parameter.value))
        frozen = name == "period" or name in programs.frozen
        if not frozen and (read[offset : offset + size].any() or name in design.measured):
            remark = f"; {shape[0]}x{shape[1]}, row by row" if len(shape) == 2 else ""
            remark += "".join(f"; {text}" for text, _ in requirements(parameter, parameter.value))
            unit = c_text.comment(parameter.unit) or "no unit"
            fields.append(Field(c_text.member(name), unit, size, offset, remark))
        offset += size
    return fields
