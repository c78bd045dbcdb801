"""Structured control flow for a Program, and the bounds on work that follow from it."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import casadi as ca

from ..loop.signals import Expression
from .operations import operations_of
from .program import Jump, Place, Program
from .work import BLOCKS, CALLS, PAUSES, Allowance, Either, Repeated, Spending, Step, most

_SHORT = 24  # nodes in a condition that is cheaper to repeat than to give a block of its own
_ONE_OF, _BY_HAND = "(the block) ", "(handwritten blocks)"  # kinds of work


class State:
    """Some variables of a Flow. Read one as `state.low`. To assign to it writes a statement."""

    def __init__(self, flow: "Flow", names: Mapping[str, str]) -> None:
        vars(self).update(_flow=flow, _names=names)

    def __getattr__(self, name: str) -> Expression:
        return self._flow[self._names[name]]

    def __setattr__(self, name: str, value: Expression) -> None:
        self.set(**{name: value})

    def set(self, **values: Expression) -> None:
        """Assign to several at once. Every value reads the variables from before."""
        self._flow.set(**{self._names[name]: value for name, value in values.items()})


@dataclass(frozen=True)
class _Branch:
    condition: Expression
    yes: str
    no: str


@dataclass(frozen=True)
class _Call:
    callee: str
    then: str
    handwritten: bool = False


@dataclass(frozen=True)
class _Return:
    procedure: str


@dataclass
class _Piece:
    """The statements between two jumps, which become one block."""

    name: str
    rare: bool
    assign: dict[str, Expression] = field(default_factory=dict)
    load: dict[str, Expression] = field(default_factory=dict)
    store: dict[str, Place] = field(default_factory=dict)
    holders: list[str] = field(default_factory=list)  # the variables that those are rows of
    pause: bool = False
    end: str | _Branch | _Call | _Return = Program.STOP

    @property
    def empty(self) -> bool:
        return not (self.assign or self.load or self.store or self.pause)


@dataclass
class _Body:
    """The entry or procedure that is being written."""

    name: str
    piece: _Piece
    steps: list[Step]
    rare: bool = False
    loop_ends: list[str] = field(default_factory=list)
    last_when: tuple[_Piece, _Piece, Either] | None = None


class Flow(Program):
    """A Program that is written as statements, in order, with conditions, loops and procedures.

        m = Flow()
        s = m.state("", step="the step", halvings="how often it was halved")
        with m.entry("begin"):
            s.halvings = 0
            with m.repeat(10):
                m.stop_loop_if(s.step <= 1)
                s.step = s.step / 2
                s.halvings += 1
        machine = Machine(Code(m.finished()))
        machine.run("begin", step=12)
        assert machine.scalar("halvings") == 4

    A Python name for an expression is a formula, and not a value: each statement that uses it reads
    the variables as they are then. Every loop has a bound and no procedure may call itself, so
    `most` can work out the greatest work of any entry. Blocks may still be written by hand.
    """

    def __init__(self) -> None:
        super().__init__()
        self._pieces: dict[str, _Piece] = {}
        self._roots: list[str] = []  # where a caller or a handwritten block may come in
        self._work: dict[str, list[Step]] = {}
        self._open: list[_Body] = []
        self._labels = 0

    def state(self, owner: str, **variables: str | tuple[str, int]) -> State:
        """Declare the variables of one part. In the Program their names begin with `owner`."""
        names = {name: f"{owner}_{name}" if owner else name for name in variables}
        self.declare(**{names[name]: meaning for name, meaning in variables.items()})
        return State(self, names)

    @contextmanager
    def entry(self, name: str, then: str = Program.STOP) -> Iterator[None]:
        """Statements that a Machine or a handwritten block may start."""
        self._roots.append(name)
        with self._body(name, then, rare=False):
            yield

    @contextmanager
    def procedure(self, name: str, rare: bool = False) -> Iterator[None]:
        """Statements for `run` to call. A `rare` one is compiled when a study first needs it."""
        self.declare(**{f"after_{name}": f"where {name} returns to"})
        with self._body(name, _Return(name), rare):
            yield

    def has_procedure(self, name: str) -> bool:
        return name in self._work

    def set(self, **values: Expression) -> None:
        """Assign to some variables at once."""
        sized = {name: self._sized(name, value) for name, value in values.items()}
        if not self._top.piece.store.keys().isdisjoint(sized):  # a block stores after it assigns
            self._begin_next()
        self._after_loads(ca.vertcat(*sized.values(), *(self[name] for name in sized)))
        self._top.piece.assign |= {name: self._now(value) for name, value in sized.items()}

    def load(self, **places: Expression) -> None:
        """Copy variables from the table, or from a `row` of another variable."""
        for name, place in places.items():
            address = ca.SX(place.address if isinstance(place, Place) else place)
            self._after_loads(address)
            address = self._now(address)
            self._top.piece.load[name] = Place(address) if isinstance(place, Place) else address

    def store(self, holder: str, index: Expression, name: str) -> None:
        """Copy a variable to a row of another, the `holder`."""
        if self._top.piece.load or name in self._top.piece.store:
            self._begin_next()
        self._top.piece.holders.append(holder)
        self._top.piece.store[name] = self.row(holder, self._now(ca.SX(index)), name)

    @contextmanager
    def when(self, condition: Expression) -> Iterator[None]:
        """Python's `if`."""
        body, yes, after = self._top, self._label(), self._label()
        either = Either(never=ca.SX(condition).is_zero())
        self._branch(condition, yes, after)
        body.steps.append(either)
        self._begin(yes)
        with self._counted_in(either.yes):
            yield
            last = self._close(after)
        body.last_when = last, self._begin(after), either

    @contextmanager
    def otherwise(self) -> Iterator[None]:
        """Python's `else`. It must follow a `when` or a `spending` at once."""
        body = self._top
        assert body.last_when and body.last_when[1] is body.piece and body.piece.empty
        last, _, either = body.last_when
        last.end = after = self._label()
        with self._counted_in(either.no):
            yield
            self._close(after)
        self._begin(after)

    @contextmanager
    def repeat(self, times: Expression) -> Iterator[Expression]:
        """Python's `for k in range(times)`. `times` is a number, or a formula of the settings."""
        body, again, after = self._top, self._label(), self._label()
        self.declare(**{again: "the rounds of a loop so far"})
        self.set(**{again: 0})
        self._branch(ca.SX(times) > 0, again, after)
        body.steps.append(repeated := Repeated(ca.SX(times)))
        body.loop_ends.append(after)
        self._begin(again)
        with self._counted_in(repeated.steps):
            yield self[again]
            self.set(**{again: self[again] + 1})
            self._branch(self[again] < times, again, after)
        body.loop_ends.pop()
        self._begin(after)

    def stop_loop_if(self, condition: Expression) -> None:
        """Python's `break`."""
        self._branch(condition, self._top.loop_ends[-1], onward := self._label())
        self._begin(onward)

    def return_if(self, condition: Expression, procedure: str | None = None) -> None:
        """Leave this entry or procedure, or else the one of this name, which must be running."""
        self._branch(condition, f"end of {procedure or self._top.name}", onward := self._label())
        self._begin(onward)

    @contextmanager
    def allowing(self, budget: str, size: Expression, left: Expression = ca.inf) -> Iterator[None]:
        """Fill a budget, which is a variable, with `size`; or with `left`, if that is less."""
        self.set(**{budget: ca.fmin(size, left)})
        self._top.steps.append(allowance := Allowance(budget, ca.SX(size)))
        with self._counted_in(allowance.steps):
            yield

    @contextmanager
    def spending(self, budget: str) -> Iterator[None]:
        """Take one from a budget and do these statements, unless it is used up."""
        with self.when(self[budget] >= 1):
            self.set(**{budget: self[budget] - 1})
            self._top.steps.append(spending := Spending(budget))
            with self._counted_in(spending.steps):
                yield

    def run(self, procedure: str) -> None:
        """Call a procedure, which may be written later."""
        self._top.steps.append(procedure)
        self._close(_Call(procedure, then := self._label()))
        self._begin(then)

    def run_blocks(self, first: str, blocks: int = 0, pauses: int = 0) -> None:
        """Call handwritten blocks, of which at most so many run and pause before a RETURN."""
        self._top.steps.append(
            {BLOCKS: blocks, PAUSES: pauses, CALLS: 1} | ({_BY_HAND: blocks} if blocks else {})
        )
        self._close(_Call(first, then := self._label(), handwritten=True))
        self._begin(then)

    def detour(self, first: str, back: str, blocks: int, calling: str) -> None:
        """Jump to so many handwritten blocks. They may call one procedure, and end at `back`."""
        self._top.steps.append(Repeated(ca.SX(blocks), [{BLOCKS: 1, _BY_HAND: 1}, calling]))
        self._close(first)
        self._roots += [back, calling]
        self._begin(back)

    def jump_into(self, procedure: str, then: str, **arguments: Expression) -> Jump:
        """For a handwritten block: set some variables, call a procedure, and go on at `then`."""
        assign = {name: self._sized(name, value) for name, value in arguments.items()}
        assign[f"after_{procedure}"] = ca.SX(self._number(then))
        return Jump(self._number(procedure), assign, frozenset({(procedure, 0), (then, 0)}))

    def pause(self, counted: bool = True) -> None:
        """Give the caller control. It is not `counted` as a slice of work if it is a question."""
        self._top.piece.pause = True
        self._top.steps.append({PAUSES: int(counted)})
        self._begin_next()

    def tally(self, counted: str, times: Expression = 1) -> None:
        """Count something here for `most`. It writes no statement."""
        self._top.steps.append({counted: times})

    def most(self, name: str, counted: str) -> Expression:
        """In one run of an entry or a procedure, the most BLOCKS, PAUSES or calls of a procedure.

        It is a formula of the settings that bound the loops.
        """
        return most(self._work, name, {counted: 1})

    def most_operations(
        self, name: str, prices: Mapping[str, float] | None = None, others: Container[str] = ()
    ) -> Expression:
        """Likewise, once it is finished. `prices` stand for the `others` among its blocks."""
        sizes = {b.name: operations_of(b) for b in self.blocks.values() if b.name not in others}
        by_hand = (size for block, size in sizes.items() if block not in self._pieces)
        own = {_ONE_OF + block: size for block, size in sizes.items()}
        return most(self._work, name, own | {_BY_HAND: max(by_hand, default=0), **(prices or {})})

    def finished(self) -> Program:
        """Turn the statements that can be reached into blocks."""
        waiting = list(self._roots)
        while waiting:
            if (name := waiting.pop()) in self._pieces and not self.has_block(name):
                piece = self._pieces[name]
                jump = self._lowered(piece.end, piece, depth=0)
                copies = {"load": piece.load, "store": piece.store}
                self.block(name, piece.assign, jump, **copies, pause=piece.pause, rare=piece.rare)
                waiting += sorted(target for target, _ in jump.targets)
        return self

    @property
    def _top(self) -> _Body:
        return self._open[-1]

    @contextmanager
    def _body(self, name: str, end: str | _Return, rare: bool) -> Iterator[None]:
        assert name not in self._work
        steps: list[Step] = []
        self._work[name] = steps
        self._pieces[f"end of {name}"] = _Piece(f"end of {name}", rare, end=end)
        self._pieces[name] = first = _Piece(name, rare)
        self._open.append(_Body(name, first, steps, rare))
        yield
        self._close(f"end of {name}")
        steps.append({BLOCKS: 1, f"{_ONE_OF}end of {name}": 1})
        self._open.pop()

    @contextmanager
    def _counted_in(self, steps: list[Step]) -> Iterator[None]:
        body = self._top
        outer, body.steps = body.steps, steps
        yield
        body.steps = outer

    def _label(self) -> str:
        self._labels += 1
        return f"{self._top.name}_{self._labels}"

    def _begin(self, label: str) -> _Piece:
        self._top.piece = self._pieces[label] = _Piece(label, self._top.rare)
        return self._top.piece

    def _close(self, end: str | _Branch | _Call) -> _Piece:
        self._top.piece.end = end
        self._top.steps.append({BLOCKS: 1, _ONE_OF + self._top.piece.name: 1})
        return self._top.piece

    def _begin_next(self) -> None:
        self._close(label := self._label())
        self._begin(label)

    def _branch(self, condition: Expression, yes: str, no: str) -> None:
        self._after_loads(condition := ca.SX(condition))
        condition = self._now(condition)
        known = no if condition.is_zero() else yes if condition.is_constant() else None
        self._close(known or _Branch(condition, yes, no))

    def _after_loads(self, used: Expression) -> None:
        """A block copies last, so a statement that uses what it copies to begins the next."""
        piece = self._top.piece
        copied = [*piece.load, *piece.holders]
        if copied and ca.depends_on(used, ca.vertcat(*(self[name] for name in copied))):
            self._begin_next()

    def _now(self, value: Expression, piece: _Piece | None = None) -> Expression:
        """In the values from before the block, given its statements so far."""
        assign = (piece or self._top.piece).assign
        if not assign or value.is_constant():
            return value
        old = ca.vertcat(*(self[name] for name in assign))
        return ca.substitute(value, old, ca.densify(ca.vertcat(*assign.values())))

    def _past_empty(self, label: str) -> str:
        while (piece := self._pieces.get(label)) and piece.empty and isinstance(piece.end, str):
            label = piece.end
        return label

    def _lowered(self, end: str | _Branch | _Call | _Return, origin: _Piece, depth: int) -> Jump:
        """The jump from `origin`. It passes through what would be blocks with no statement."""
        if isinstance(end, _Return):
            return Jump(self[f"after_{end.procedure}"])
        if isinstance(end, _Call):
            call = self.call if end.handwritten else self.jump_into
            return call(end.callee, self._past_empty(end.then))
        if isinstance(end, _Branch):
            yes, no = (self._lowered(side, origin, depth) for side in (end.yes, end.no))
            return self.branch((end.condition, yes), otherwise=no)
        piece = self._pieces.get(label := self._past_empty(end))
        if not (piece and piece.empty) or origin.load or origin.store or origin.pause or depth >= 3:
            return self._jump(label)
        if not isinstance(onward := piece.end, _Branch):
            return self._lowered(onward, origin, depth + 1)
        if ca.n_nodes(onward.condition) > _SHORT:
            return self._jump(label)
        onward = _Branch(self._now(onward.condition, origin), onward.yes, onward.no)
        return self._lowered(onward, origin, depth + 1)
