"""MPC for a Design's plant: solved by fatrop, or by a real-time iteration, or if linear by OSQP."""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

import govern
from govern import Array, Expression

BACK_OFF = 1e-4  # of each limit: room for the solver's tolerance, and for the path between nodes
# A warm start is of use only if the barrier does not first push it away from the limits.
WARM = {"mu_init": 1e-5, "bound_push": 1e-5, "bound_frac": 1e-5, "tolerance": 1e-4}


@dataclass(frozen=True)
class Manoeuvre:
    """A move from rest to rest. The state is some positions, and then as many speeds."""

    design: govern.Design
    max_input: float  # on each axis
    max_speed: float  # in norm
    speed_per_position_rate: float = 1.0  # near the target

    @property
    def hold(self) -> float:
        return self.design.loop.sample_period or 0.0

    @property
    def axes(self) -> int:
        return self.design.x0.size // 2

    @property
    def rest(self) -> Array:
        return np.append(self.design.targets[0][1], np.zeros(self.axes))

    @property
    def units(self) -> Array:
        """Of the MPC's states: the speed limit, and the way gone at that speed in one hold."""
        way = self.hold / self.speed_per_position_rate
        return np.repeat([self.max_speed * way, self.max_speed], self.axes)


class Mpc:
    """It looks `stages` holds ahead, with one Runge-Kutta step in each.

    Its states are errors from the target in the Manoeuvre's units, and its inputs are fractions of
    their limit. The cost is quadratic, and ends with that of the LQR at the target.
    """

    def __init__(self, move: Manoeuvre, stages: int, folder: Path) -> None:
        self._move, self._stages = move, stages
        x, u = ca.SX.sym("x", 2 * move.axes), ca.SX.sym("u", move.axes)

        def rate(_: Expression, x: Expression) -> Expression:
            at = {"x": move.rest + move.units * x, "u": move.max_input * u}
            return loop.equations.advance(*loop.point(**at)) / move.units

        loop = move.design.loop
        after = govern.runge_kutta(rate, 0, x, move.hold).y
        step = ca.Function("step", [x, u], [after], {"cse": True})
        slopes = ca.Function("slopes", [x, u], [ca.jacobian(after, x), ca.jacobian(after, u)])
        self._linear = [matrix.full() for matrix in slopes(0, 0)]
        self._prepare(step, folder)

    def _prepare(self, step: ca.Function, folder: Path) -> None:
        self._solve = _compiled(self._problem(step), folder)

    def _problem(self, step: ca.Function) -> ca.Function:
        """From a guess, the present state and the weights, to the states and inputs in turn."""
        axes, stages, limit = self._move.axes, self._stages, 1 - BACK_OFF
        states = [ca.MX.sym("x", 2 * axes) for _ in range(stages + 1)]
        inputs = [ca.MX.sym("u", axes) for _ in range(stages)]
        now, P = ca.MX.sym("now", 2 * axes), ca.MX.sym("P", 2 * axes, 2 * axes)
        weights = ca.MX.sym("weights", 3 * axes)
        cost, rows = ca.bilin(P, states[-1]), []
        for k, x in enumerate(states):
            if k < stages:
                cost += ca.dot(weights, ca.vertcat(x, inputs[k]) ** 2)
                rows.append((states[k + 1] - step(x, inputs[k]), 0.0, 0.0))
                rows.append((inputs[k], -limit, limit))
            if k == 0:
                rows.append((x - now, 0.0, 0.0))
            elif axes == 1:
                rows.append((x[1], -limit, limit))
            else:
                rows.append((ca.sumsqr(x[axes:]), -np.inf, limit**2))
        sizes = [row.numel() for row, _, _ in rows]
        lower, upper = (np.repeat([row[side] for row in rows], sizes) for side in (1, 2))
        unknowns = ca.vertcat(*map(ca.vertcat, states[:-1], inputs), states[-1])
        given = ca.vertcat(now, weights, ca.vec(P))
        problem = {"x": unknowns, "p": given, "f": cost, "g": ca.vertcat(*(r[0] for r in rows))}
        return self._solver(problem, lower, upper)

    def _solver(self, problem: dict[str, ca.MX], lower: Array, upper: Array) -> ca.Function:
        axes, unknowns, given = self._move.axes, problem["x"], problem["p"]
        options = {
            "structure_detection": "auto",
            "equality": (lower == upper).tolist(),
            "expand": axes == 1,  # written out, the slew's derivatives take minutes to compile
            "calc_lam_p": False,
            "print_time": False,
            "fatrop": {"print_level": 0, **WARM},
        }
        solver = ca.nlpsol("solver", "fatrop", problem, options)
        guess, p = ca.MX.sym("guess", unknowns.numel()), ca.MX.sym("p", given.numel())
        plan = solver(x0=guess, p=p, lbg=lower, ubg=upper)["x"]
        return ca.Function(f"mpc_{axes}_{self._stages}", [guess, p], [plan])

    def controller(
        self, speed_weight: float, input_weight: float
    ) -> Callable[[float, Array], tuple[Array, float]]:
        """For one flight: from the time and the state, to the command and the seconds it took."""
        move, axes = self._move, self._move.axes
        weights = np.repeat([1, speed_weight, input_weight], axes)
        P = solve_discrete_are(*self._linear, np.diag(weights[:-axes]), np.diag(weights[-axes:]))
        first = (move.design.x0 - move.rest) / move.units
        # A cost near 1 at the start would make the solver's tolerance too loose at the end.
        scale = 1 / np.linalg.norm(P @ first)
        given = np.concatenate([first, scale * weights, scale * P.ravel()])
        guess = np.tile(np.append(first, np.zeros(axes)), self._stages + 1)[:-axes].copy()
        plan = guess.copy()
        buffer, solve = self._solve.buffer()
        buffer.set_arg(0, guess.data)
        buffer.set_arg(1, given.data)
        buffer.set_res(0, plan.data)
        idle = ca.Function("idle", [], []).buffer()

        def command(_: float, x: Array) -> tuple[Array, float]:
            given[: 2 * axes] = (x - move.rest) / move.units
            idle[1]()  # so that the binding is warm, as the governor's is
            began = time.perf_counter()
            solve()
            seconds = time.perf_counter() - began
            if buffer.ret():
                raise RuntimeError("fatrop failed.")
            guess[:] = np.append(plan[3 * axes :], plan[-3 * axes :])  # one stage on
            return move.max_input * plan[2 * axes : 3 * axes], seconds

        return command


class RealTimeIteration(Mpc):
    """One Gauss-Newton step in each update, after Diehl, Bock and Schloeder.

    The states are condensed out, and DAQP solves for the inputs. The plan is their rollout.
    """

    def _prepare(self, step: ca.Function, folder: Path) -> None:
        axes, stages, limit = self._move.axes, self._stages, 1 - BACK_OFF
        guess, now = ca.SX.sym("guess", 3 * axes, stages + 1), ca.SX.sym("now", 2 * axes)
        weights, P = ca.SX.sym("weights", 3 * axes), ca.SX.sym("P", 2 * axes, 2 * axes)
        inputs = guess[2 * axes :, :stages]
        states = step.mapaccum(stages)(now, inputs)
        errors, speeds = (
            ca.vertcat(ca.vec(ca.vertcat(ca.horzcat(now, states[:, :-1]), inputs)), states[:, -1]),
            states[axes:, :],
        )
        rows = ca.vec(speeds) if axes == 1 else ca.sum1(speeds**2).T
        slopes, W = (
            ca.jacobian(errors, ca.vec(inputs)),
            ca.diagcat(ca.diag(ca.repmat(weights, stages)), P),
        )
        terms = [slopes.T @ W @ slopes, slopes.T @ W @ errors, ca.jacobian(rows, ca.vec(inputs))]
        given = [ca.vec(guess)[:-axes], ca.vertcat(now, weights, ca.vec(P))]
        quadratic = ca.Function(
            "quadratic", given, [*map(ca.densify, terms), rows, ca.vec(inputs)], {"cse": True}
        )

        arguments = [ca.MX.sym("given", each.numel()) for each in given]
        H, g, A, rows, first = quadratic(*arguments)
        qp = ca.conic(
            "qp", "daqp", {"h": H.sparsity(), "a": A.sparsity()}, {"error_on_fail": False}
        )
        low, high = (-limit - rows, limit - rows) if axes == 1 else (-np.inf, limit**2 - rows)
        change = qp(h=H, g=g, a=A, lba=low, uba=high, lbx=-limit - first, ubx=limit - first)["x"]
        inputs = ca.reshape(first + change, axes, stages)
        plan = ca.vertcat(ca.vec(ca.vertcat(ca.MX(2 * axes, stages), inputs)), ca.MX(2 * axes, 1))
        self._solve = _compiled(
            ca.Function(f"rti_{axes}_{stages}", arguments, [ca.densify(plan)]), folder
        )


class LinearMpc(Mpc):
    """For a linear plant of one axis. Its time is that which OSQP itself reports."""

    def _prepare(self, step: ca.Function, folder: Path) -> None:
        pass

    def controller(
        self, speed_weight: float, input_weight: float
    ) -> Callable[[float, Array], tuple[Array, float]]:
        import osqp
        from scipy import sparse

        move, stages, (A, B), limit = self._move, self._stages, self._linear, 1 - BACK_OFF
        Q = np.diag([1, speed_weight])
        P = solve_discrete_are(A, B, Q, input_weight)
        cost = sparse.block_diag([*[Q] * (stages - 1), P, input_weight * np.eye(stages)])
        moves = sparse.kron(sparse.eye(stages, k=-1), A) - sparse.eye(2 * stages)
        limited = sparse.block_diag([sparse.kron(sparse.eye(stages), [[0, 1]]), sparse.eye(stages)])
        rows = sparse.vstack([sparse.hstack([moves, sparse.kron(sparse.eye(stages), B)]), limited])
        upper, solver = np.repeat([0, limit], 2 * stages), osqp.OSQP()
        options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "check_termination": 5, "verbose": False}
        solver.setup(
            sparse.csc_matrix(cost),
            np.zeros(3 * stages),
            sparse.csc_matrix(rows),
            -upper,
            upper,
            **options,
        )

        def command(_: float, x: Array) -> tuple[Array, float]:
            first = np.pad(-A @ ((x - move.rest) / move.units), (0, upper.size - 2))
            solver.update(l=first - upper, u=first + upper)
            found = solver.solve(raise_error=False)
            return move.max_input * found.x[2 * stages :][
                :1
            ], found.info.solve_time + found.info.update_time

        return command


def _compiled(function: ca.Function, folder: Path) -> ca.Function:
    name, home = function.name(), Path(ca.__file__).parent
    generator = ca.CodeGenerator(f"{name}.c")
    generator.add(function)
    generator.generate(f"{folder}/")
    command = ["cc", "-O2", "-fPIC", "-shared", "-fno-semantic-interposition", f"{name}.c"]
    command += [
        f"-I{home / 'include'}",
        f"-I{home / 'include' / 'daqp'}",
        f"-L{home}",
        f"-Wl,-rpath,{home}",
        "-lfatrop",
        "-lblasfeo",
        "-ldaqp",
    ]
    subprocess.run([*command, "-lm", "-o", f"{name}.so"], cwd=folder, check=True)
    return ca.external(name, str(folder / f"{name}.so"))
