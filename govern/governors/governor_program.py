"""The Program in which a user writes a governor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
from numpy.typing import ArrayLike

from ..engine.integrators import Solver
from ..engine.prediction_model import Ending, PredictionModel
from ..engine.program import Jump, Program
from ..errors import ModelError, suggestion
from ..loop.assembly import unchanged
from ..loop.closed_loop import ClosedLoop
from ..loop.logic import all_of, any_of, negation
from ..loop.parts import Formula, require_positive
from ..loop.signals import Expression
from .assembly import assemble, with_tube
from .parts import OwnUpdate
from .recipe import Recipe, first_reference, known_equilibrium, update_period
from .routine import Routine
from .safety.prediction import Prediction
from .specification import specification_for
from .supervisor import Fault
from .update_program import UpdateProgram

_GIVEN = ("t", "x", "z", "r", "target", "outcome", "candidate", "end_t", "end_x", "end_z")
_OWN = "own_"  # before the user's names, so that they never clash with those of the prediction
_PREDICT, _DONE, _STOP, _RETURN = "user_predict", "user_done", "user_stop", "user_return"


class GovernorProgram:
    """A governor's update, as blocks that assign variables and jump. It begins at block "update".

    That block finds the variables `t`, `x` (the sensed state), `z` (the law's memory), `r` (the
    reference in force) and `target`. Read one as `program["x"]`. The update must reach `STOP` with
    `r` set to the new reference, and `outcome` to an `Outcome`: `UNSAFE` if no reference is safe,
    not even the one in force. Variables that you declare keep their values between updates.

    The design's features need nothing of you. Under a delay, `t`, `x` and `z` are those predicted
    for when the reference will act. `target` is the next waypoint of a route, or the nearest
    admissible reference. Under an uncertainty, `predict` judges every plant inside the bounds.

    Exported code bounds its work by `most_predictions` and `most_blocks`. A simulation stops with
    an error where that code would give up.

    Args:
        loop: The loop that was given to `Governor.program`.
        solver: The solver that was given with it.
        horizon: How long each prediction lasts, in s.
        most_predictions: The most predictions in one update.
        most_blocks: The most of your own blocks that run in one update.
        period: The time between updates, in s; by default the law's sample period.
        start: The first reference, shape (references,), or a formula of the state for it; by
            default the target. If its prediction breaks a constraint, a safe one is searched for.
        record: The names of your scalar variables to log in `Trajectory.decisions`.

    Raises:
        InputError: The horizon or a bound is out of range, or the period does not suit the law.
    """

    STOP = Program.STOP
    """The jump that ends the update."""
    RETURN = Program.RETURN
    """The jump that ends a call."""

    def __init__(
        self,
        loop: ClosedLoop,
        solver: Solver,
        *,
        horizon: float,
        most_predictions: int,
        most_blocks: int = 1000,
        period: float | None = None,
        start: Formula | ArrayLike | None = None,
        record: Sequence[str] = (),
    ) -> None:
        require_positive(horizon, "The governor's horizon")
        if not all(isinstance(n, int) and 0 <= n <= 10**6 for n in (most_predictions, most_blocks)):
            raise ModelError("most_predictions and most_blocks are whole numbers, 0 to 1,000,000.")
        self._loop, self._record, self._predicts = loop, record, False
        self._variables = {name: name for name in _GIVEN} | {"target": "aim"}
        self._named, self._written = {"update"}, set[str]()  # the user's blocks
        specification = specification_for(loop, solver)
        self._update = _UsersUpdate(
            most_blocks=most_blocks,
            most_predictions=most_predictions,
            settings={"most_predictions": most_predictions},
        )
        self._recipe = Recipe(
            specification=specification,
            period=update_period(loop, period),
            start=unchanged(loop.scope, "target")
            if start is None
            else first_reference(loop, start),
            search=self._update,
            tests=(Prediction.of(specification, tight_recheck=False),),
            prediction=PredictionModel.of(loop, solver, constrained=True),
            horizon=horizon,
            equilibrium=known_equilibrium(specification),
            keeps_limits=False,
            record={name: _OWN + name for name in record},
        )
        self._routine: Routine | None = None  # a user may return the same program twice
        self._program = m = UpdateProgram(with_tube(self._recipe)[0])
        m.declare(user_clearance="that which the user's prediction is to keep")
        with m.procedure(_PREDICT):  # so that its place to return to is declared before any jump
            m.run("predict_for_user")

    def declare(self, **variables: str | tuple[str, int]) -> None:
        """Add variables of your own. They start at 0.

        Args:
            **variables: For each, `name="meaning"` or `name=("meaning", length)`.

        Raises:
            ModelError: A name is taken.
        """
        for name, meaning in variables.items():
            if name in self._variables:
                raise ModelError(f"The variable {name} exists already. Choose another name.")
            self._program.declare(**{_OWN + name: meaning})
            self._variables[name] = _OWN + name

    def __getitem__(self, name: str) -> Expression:
        """A variable's value as a block begins."""
        return self._program[self._variable(name)]

    def block(self, name: str, assign: Mapping[str, Expression], then: str | Jump) -> None:
        """Add a block that assigns some variables, and then jumps.

        Args:
            name: The block's name.
            assign: The new value of each variable, by name. Every expression reads the values from
                before the block ran.
            then: Where to go next: a block's name, `STOP`, `RETURN`, or the result of `branch`,
                `call` or `predict`.

        Raises:
            ModelError: The name is taken, or a variable does not exist.
        """
        if name in (*self._written, self.STOP, self.RETURN):
            raise ModelError(f"The block name {name} is taken. Choose another.")
        self._written.add(name)
        self._program.block(_OWN + name, self._values(assign), self._jump(then))

    def branch(self, *cases: tuple[Expression, str | Jump], otherwise: str | Jump) -> Jump:
        """Choose between jumps, as `if`, `elif` and `else` do.

        Args:
            *cases: Pairs of a condition and a jump. The first whose condition holds is taken.
            otherwise: The jump to take if none holds.

        Returns:
            A jump, for the `then` of a block.
        """
        jumps = ((condition, self._jump(jump)) for condition, jump in cases)
        return self._program.branch(*jumps, otherwise=self._jump(otherwise))

    def call(self, block: str, /, then: str, **arguments: Expression) -> Jump:
        """Run some blocks as a subroutine.

        Args:
            block: The first block to run. The call ends at a `RETURN`.
            then: The block at which to go on afterwards.
            **arguments: Values to give to variables first, by name.

        Returns:
            A jump, for the `then` of a block.

        Raises:
            ModelError: A variable does not exist.
        """
        onward = then if then == self.RETURN else self._block(then)  # that needs no deeper call
        return self._program.call(self._block(block), onward, **self._values(arguments))

    def predict(self, reference: Expression, then: str, clearance: Expression = 0.0) -> Jump:
        """Predict the loop over the horizon. `prediction_passed` then tells the result.

        Args:
            reference: The reference to hold throughout, shape (references,).
            then: The block at which to go on afterwards.
            clearance: How far above 0 each margin must stay, in its own unit, to allow for the
                prediction's error. It does not apply to a constraint that has a tolerance.

        Returns:
            A jump, for the `then` of a block.
        """
        self._predicts, given = True, {"candidate": reference, "user_clearance": clearance}
        return self._program.jump_into(_PREDICT, self._block(then), **given)

    @property
    def prediction_passed(self) -> Expression:
        """Whether the last prediction kept every constraint. Its reference is in `candidate`."""
        return self._program["ending"] == int(Ending.COMPLETED)

    def evaluate(self, formula: Formula, **given: Expression) -> Expression:
        """Evaluate a formula of the loop at this update, with the parameters in force.

        Args:
            formula: Any formula of the loop.
            **given: Values of `t`, `x`, `z`, `r`, `target` or `u` to use in place of the present
                ones. By default `u` is the law's command there.

        Returns:
            The formula's value, as a column of expressions.

        Raises:
            ModelError: The formula is written wrongly.
        """
        eq = self._loop.equations
        at = self._program.now._replace(**{k: ca.SX(v) for k, v in given.items()})
        at = at if "u" in given else eq.sample(at)
        at = at if "target" in given else at._replace(target=self["target"])
        return self._loop.trace(formula, "The formula")(*at)

    def _variable(self, name: str) -> str:
        if name not in self._variables:
            raise ModelError(f"There is no variable {name}. {suggestion(name, self._variables)}")
        return self._variables[name]

    def _values(self, values: Mapping[str, Expression]) -> dict[str, Expression]:
        return {self._variable(name): value for name, value in values.items()}

    def _block(self, name: str) -> str:
        if name in (self.STOP, self.RETURN):
            return _STOP if name == self.STOP else _RETURN
        self._named.add(name)
        return _OWN + name

    def _jump(self, jump: str | Jump) -> str | Jump:
        return jump if isinstance(jump, Jump) else self._block(jump)


@dataclass(frozen=True, eq=False, kw_only=True)
class _UsersUpdate(OwnUpdate):
    most_blocks: int
    most_predictions: int
    reads_ends: bool = False  # of a prediction

    def write(self, m: UpdateProgram) -> None:
        v, trial = m.v, m.trial
        m.declare(
            most_predictions="as the user declared it", user_left="the user's budget of predictions"
        )
        with m.procedure("predict_for_user"):
            trial.holding = all_of(v.candidate == m.snapshot.r)
            # The law may ride a limit that has a tolerance, so such a limit is given no clearance.
            asked = ca.vertcat(
                ca.SX(0, 1), *(0 if t else m["user_clearance"] for t in m.prediction.tolerances)
            )
            floor = asked + ca.if_else(trial.holding, -m["leeway"], m["clearance"])
            floor = ca.fmax(floor, -m["leeway"]) if m.tube else floor  # or it would certify nothing
            v.set(floor=floor, span=v.horizon, start_tight=0)
            v.set(stop_in_terminal_set=0, stop_on_violation=1)
            with m.spending("user_left"):
                m.predict(ends=self.reads_ends)
            with m.otherwise():
                v.set(fault=Fault.PREDICTIONS, returns=0)
                m.return_if(True, "users_update")
            passed = v.ending == int(Ending.COMPLETED)
            m.held.note(*m.predicted_violation, negation(passed))
            m.set(
                trial_holding=0,
                last_passed=ca.if_else(passed, v.candidate, m["last_passed"]),
                any_passed=any_of(m["any_passed"], passed),
            )
        m.block(_STOP, {"returns": 0}, _DONE)
        m.block(_RETURN, {}, m.branch((v.returns[0] == 0, _DONE), otherwise=m.RETURN))
        with m.procedure("users_update"), m.allowing("user_left", self.most_predictions):
            m.detour(_OWN + "update", _DONE, 2 * self.most_blocks + 2, calling=_PREDICT)
        m.run("users_update")


def routine_of(written: GovernorProgram) -> Routine:
    for name in sorted(written._named - written._written):
        raise ModelError(f"There is no block {name}. {suggestion(name, written._written)}")
    for name in written._record:
        if written[name].numel() != 1 or name in _GIVEN:
            raise ModelError(f"Only a scalar variable of your own can be recorded, not {name}.")
    most = max(written._update.most_predictions, written._predicts)
    own = [_OWN + name for name in written._written]
    ends = [read for name in "txz" for read in written._program.reads(f"end_{name}", own)]
    recipe = replace(
        written._recipe,
        search=replace(written._update, most_predictions=most, reads_ends=any(ends)),
        reads_time=any(written._program.reads("t", own)),
    )
    written._routine = written._routine or assemble(recipe, begun=written._program)
    return written._routine
