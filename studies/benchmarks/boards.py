"""The instructions of a step and an update together, on an emulated Cortex-M4F and Cortex-M7."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Literal

import casadi as ca
import numpy as np

import govern

from .cortex_m7 import Board, BoardFlight, BoardRun, missing_tools
from .timing import goal, heading, not_measured, sized, target

CART_RATE = "dx[0] = x[1]; dx[1] = u[0] - 0.2 * x[1] * x[1] * x[1];"
_PENDULUM_RATE = "dx[0] = x[1]; dx[1] = u[0] - 9.81 * sin(x[0]);"
_TRANSFER_RATE = """
    const double a = x[0], e = x[1], s = sin(x[5]), c = cos(x[5]), p = a * (1 - e * e);
    const double r = p / (1 + e * c), h = sqrt(398600.4418 * p);
    const double turn = (-p * c * u[0] + (p + r) * s * u[1]) / (h * e);
    dx[0] = 2 * a * a / h * (e * s * u[0] + p / r * u[1]);
    dx[1] = (p * s * u[0] + ((p + r) * c + r * e) * u[1]) / h;
    dx[2] = r * cos(x[4] + x[5]) / h * u[2];
    dx[3] = r * sin(x[4] + x[5]) / (h * sin(x[2])) * u[2];
    dx[4] = turn - dx[3] * cos(x[2]);
    dx[5] = h / (r * r) - turn;
"""


def cart(hold: float, method: Literal["bisection", "tracking"]) -> govern.Design:
    """That of the manual, with an update at every sample."""
    plant = govern.Plant(
        govern.Signals(position="m", speed="m/s"),
        govern.Signals(force="N"),
        lambda s: [s.speed, s.force - 0.2 * s.speed**3],
    )
    law = govern.Law(
        govern.Signals(goal="m"), lambda s: 4 * (s.goal - s.position) - 3 * s.speed, hold=hold
    )
    limits = [
        govern.Constraint("force", lambda s: s.max_force - ca.fabs(s.force), "N"),
        govern.Constraint("speed", lambda s: 0.8 - ca.fabs(s.speed), "m/s"),
    ]
    return govern.Design(
        govern.ClosedLoop(
            plant, law, limits, parameters={"max_force": 1.0}, equilibrium=lambda s: [s.goal, 0]
        ),
        start=[0, 0],
        target=[5],
        duration=10,
        arrival=lambda s: 0.01 - ca.fabs(s.position - s.target),
        governor=govern.ReferenceGovernor(horizon=5, method=method, steady_margin=1e-3),
    )


def on_board(
    design: govern.Design, rate: str, board: str, seconds: float
) -> tuple[BoardRun, BoardFlight]:
    """In single precision on the M4F, and in double on the M7."""
    assert design.loop.sample_period
    with tempfile.TemporaryDirectory() as scratch:
        export = Path(scratch) / "export"
        govern.export_c(
            design, out=export, prefix="flight", precision="single" if board == "M4F" else "double"
        )
        built = Board(export, "flight", Path(scratch), board)
        return built.self_test(), built.fly(
            rate, design.x0.tolist(), round(seconds / design.loop.sample_period)
        )


def _struct_bytes(design: govern.Design) -> int:
    """Of the controller and its workspace, in single precision."""
    with tempfile.TemporaryDirectory() as scratch:
        manifest = govern.export_c(design, out=scratch, precision="single").summary["export"]
    return int(manifest["controller_bytes"] + manifest["workspace_bytes"])


def arrival_time(flight: BoardFlight, hold: float) -> float:
    """Of the cart: the first sample from which it stays within 1 cm."""
    return float(hold * (np.flatnonzero(np.abs(flight.states[:, 0] - 5) > 0.01)[-1] + 2))


def main() -> None:
    if missing := missing_tools():
        return not_measured("instructions on the boards", f"It needs {', '.join(missing)}.")
    heading("A step and an update together, in the worst sample")
    pendulum = govern.load_study("pendulum").design
    assert isinstance(pendulum.governor, govern.ReferenceGovernor)
    tracking = replace(pendulum, governor=replace(pendulum.governor, method="tracking"))
    planning = govern.PlanGovernor(horizon=5)
    cases = {
        "cart, 100 Hz, bisection": (cart(0.01, "bisection"), CART_RATE, 10),
        "cart, 100 Hz, tracking": (cart(0.01, "tracking"), CART_RATE, 10),
        "cart, 1 kHz, tracking": (cart(0.001, "tracking"), CART_RATE, 10),
        "cart, 10 Hz, bisection": (cart(0.1, "bisection"), CART_RATE, 10),
        "cart, 10 Hz, plan": (replace(cart(0.1, "bisection"), governor=planning), CART_RATE, 10),
        "pendulum, bisection": (pendulum, _PENDULUM_RATE, 5),
        "pendulum, tracking": (tracking, _PENDULUM_RATE, 5),
        "transfer": (
            govern.load_study("barrier-transfer-flight").design,
            _TRANSFER_RATE,
            16 * 3600,
        ),
    }
    for name in sized(list(cases), ["cart, 100 Hz, tracking"]):
        design, rate, seconds = cases[name]
        for board in sized(["M4F", "M7"], ["M4F"]):
            built, flight = on_board(design, rate, board, seconds)
            hold = design.loop.sample_period or 0
            arrival = (
                f", arrives at {arrival_time(flight, hold):.2f} s" if rate == CART_RATE else ""
            )
            print(
                f"{name}, {board}: {flight.instructions:,} instructions, "
                f"{built.code_bytes / 1e3:.1f} kB of code, {built.stack_bytes} B of stack, "
                f"{built.failed_checks + flight.errors} errors{arrival}",
                flush=True,
            )
            if board == "M4F" and rate == CART_RATE and "tracking" in name:
                judge = target if "100 Hz" in name else goal
                judge("thousands of instructions", flight.instructions / 1e3, most=150)
            if board == "M4F" and "plan" in name:
                target("thousands of instructions", flight.instructions / 1e3, most=1500)
                target("kB of RAM", (_struct_bytes(design) + built.stack_bytes) / 1e3, most=64)
            if board == "M4F" and name == "transfer":
                goal("kB of code", built.code_bytes / 1e3, most=64)


if __name__ == "__main__":
    main()
