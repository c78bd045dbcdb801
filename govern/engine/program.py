"""CasADi Functions joined by jumps, so that compiled code can loop, branch and stop early."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import casadi as ca

from ..errors import ModelError
from ..loop.signals import Expression
from .layout import Layout

_STOP, _RETURN = "stop", "return"
_DEEPEST_CALL = 6


@dataclass(frozen=True)
class Jump:
    """Where a block goes next. Made by `Program.branch` and `Program.call`."""

    number: Expression  # of the next block
    assign: Mapping[str, Expression] = field(default_factory=dict)  # what taking the jump sets
    targets: frozenset[tuple[str, int]] = frozenset()  # each block it leads to; 1 if by a call


@dataclass(frozen=True)
class Place:
    """An address in the program's own memory, for a `load` or a `store`. Made by `Program.row`."""

    address: Expression


@dataclass(frozen=True)
class Block:
    """`function` maps memory to the next block's number, the assigned values and the addresses."""

    name: str
    function: ca.Function
    assigned: tuple[slice, ...]
    loaded: tuple[slice, ...]
    stored: tuple[slice, ...]
    in_memory: tuple[bool, ...]  # for each stored and then each loaded: whether it is at a Place
    pause: bool
    rare: bool
    targets: frozenset[tuple[str, int]]
    stages: bool = False

    @property
    def loops(self) -> bool:
        """Whether it may run again at once, with nothing for its driver to do in between."""
        return (self.name, 0) in self.targets and not (self.in_memory or self.pause)


class Scratch(NamedTuple):
    """What CasADi's code for a block needs."""

    arguments: int
    results: int
    integers: int
    reals: int


class Program(Layout):
    """Named variables, and blocks that assign them and pick the block to run next.

    A CasADi expression is straight-line code: it cannot loop or stop early. A Program can. The
    simulator, the predictions and the governors are all Programs, and an export is the same C that
    a study runs. This one halves a step until it is at most 1:

        m = Program()
        m.declare(step="the step", halvings="how often it was halved")
        m.block("begin", {"halvings": 0}, "test")
        m.block("test", {}, m.branch((m["step"] > 1, "halve"), otherwise=m.STOP))
        halved = {"step": m["step"] / 2, "halvings": m["halvings"] + 1}
        m.block("halve", halved, "test")
        machine = Machine(Code(m))
        machine.run("begin", step=12)
        assert machine.scalar("halvings") == 4

    It stands for this Python:

        halvings = 0
        while step > 1:
            step, halvings = step / 2, halvings + 1

    As in that last line, every expression of a block reads the values from before the block ran.
    """

    STOP: ClassVar[str] = _STOP
    """The jump that ends the program."""
    RETURN: ClassVar[str] = _RETURN
    """The jump that ends a call. Outside any call it ends the program."""

    def __init__(self) -> None:
        super().__init__()
        self.meanings: dict[str, str] = {}
        self.blocks: dict[int, Block] = {}
        self._symbols: dict[str, Expression] = {}
        self._numbers = {_STOP: 0}
        self.declare(
            next="the number of the block to run next, or 0 once the program has stopped",
            returns=("where each call in progress returns to, innermost first", _DEEPEST_CALL),
        )

    def declare(self, **variables: str | tuple[str, int]) -> None:
        """Add variables, as `name="meaning"` or `name=("meaning", length)`. They start at 0."""
        for name, given in variables.items():
            match given:
                case str(meaning):
                    size = 1
                case (str(meaning), int(size)) if size >= 0:
                    pass
                case _:
                    raise ModelError(f'Declare {name} as "meaning" or ("meaning", length).')
            if name in self.spans:
                raise ModelError(f"The variable {name} is already {self.meanings[name]}.")
            self.spans[name], self.meanings[name] = slice(self.size, self.size + size), meaning
            self._symbols[name] = ca.SX.sym(name, size)
            self.size += size

    def __getitem__(self, name: str) -> Expression:
        """A variable's value as a block begins."""
        self.span(name)
        return self._symbols[name]

    def row(self, name: str, index: Expression, like: str) -> Place:
        """Row `index` of a variable that holds rows, each as long as the variable `like`."""
        return Place(self.span(name).start + index * self[like].numel())

    def branch(self, *cases: tuple[Expression, str | Jump], otherwise: str | Jump) -> Jump:
        """The jump of the first (condition, jump) pair whose condition holds."""
        chosen = self._jump(otherwise)
        for condition, given in reversed(cases):
            if (condition := ca.SX(condition)).numel() != 1:
                raise ModelError("A branch needs one condition. Join several by all_of or any_of.")
            if condition.is_zero():
                continue
            jump, assign = self._jump(given), {}
            for name in {**jump.assign, **chosen.assign}:
                values = (side.assign.get(name, self[name]) for side in (jump, chosen))
                assign[name] = ca.if_else(condition, *values)
            number = ca.if_else(condition, jump.number, chosen.number)
            chosen = Jump(number, assign, jump.targets | chosen.targets)
        return chosen

    def call(self, block: str, /, then: str, **arguments: Expression) -> Jump:
        """Set the variables in `arguments`, run `block` until a RETURN, and go on at `then`."""
        assign = {name: self._sized(name, value) for name, value in arguments.items()}
        if then == _RETURN:  # the block then returns straight to this one's caller
            return Jump(self._number(block), assign, frozenset({(block, 0)}))
        assign["returns"] = ca.vertcat(self._number(then), self["returns"][:-1])
        return Jump(self._number(block), assign, frozenset({(block, 1), (then, 0)}))

    def block(
        self,
        name: str,
        assign: Mapping[str, Expression],
        then: str | Jump,
        *,
        load: Mapping[str, Expression] | None = None,
        store: Mapping[str, Expression] | None = None,
        pause: bool = False,
        rare: bool = False,
    ) -> None:
        """Add a block that assigns some variables, and then jumps.

        `then` is a block's name, STOP, RETURN, a `branch` or a `call`. After the assignments, the
        variables in `store` are copied to the caller's table, and those in `load` from it, each at
        the address given; or to and from a `row` of another variable. `pause` marks where a caller
        that wants bounded slices of work gets control back. A `rare` block is compiled only when a
        study first reaches it.
        """
        load, store, jump = load or {}, store or {}, self._jump(then)
        if name in (_STOP, _RETURN) or self._number(name) in self.blocks:
            raise ModelError(f"The block name {name} is taken. Choose another.")
        if both := sorted(set(assign) & set(jump.assign)):
            raise ModelError(f"The block {name} sets {both[0]} and passes it to a call. Do one.")
        values = {variable: self._sized(variable, value) for variable, value in assign.items()}
        values |= jump.assign
        places = [*store.values(), *load.values()]
        addresses = (p.address if isinstance(p, Place) else p for p in places)
        result = ca.vertcat(ca.SX(jump.number), *values.values(), *addresses)
        function = ca.Function(
            f"block_{self._number(name)}",
            [ca.vertcat(*self._symbols.values())],
            [ca.densify(result)],
            {"cse": True, "allow_free": True},
        )
        if function.has_free():
            raise ModelError(
                f"The block {name} uses the symbol {function.get_free()[0]}, which is not one of "
                "the program's variables. Declare it."
            )
        spans = (tuple(map(self.span, names)) for names in (values, load, store))
        assigned, loaded, stored = spans
        in_memory = tuple(isinstance(place, Place) for place in places)
        self.block_numbers[name] = self._number(name)
        self.blocks[self._number(name)] = Block(
            name, function, assigned, loaded, stored, in_memory, pause, rare, jump.targets
        )

    def mark_as_stages(self, *names: str) -> None:
        """These blocks are an integrator's, and on this machine may take c_sines.py's functions."""
        for number in map(self.number, names):
            self.blocks[number] = replace(self.blocks[number], stages=True)

    @property
    def longest_result(self) -> int:
        return int(max(block.function.numel_out(0) for block in self.blocks.values()))

    @property
    def most_scratch(self) -> Scratch:
        functions = (block.function for block in self.blocks.values())
        sizes = ((f.sz_arg(), f.sz_res(), f.sz_iw(), f.sz_w()) for f in functions)
        return Scratch(*map(max, zip(*sizes, strict=True)))

    def reachable(self, entries: Iterable[str]) -> dict[int, Block]:
        """The blocks that can run after these, by number."""
        found, waiting = dict[int, Block](), list(entries)
        while waiting:
            if (name := waiting.pop()) != _STOP and (number := self.number(name)) not in found:
                found[number] = self.blocks[number]
                waiting += [target for target, _ in found[number].targets]
        return dict(sorted(found.items()))

    def require_complete(self) -> None:
        """Refuse a jump to a block that was never written, and calls that nest too deep."""
        waiting = [(block.name, 0) for block in self.blocks.values()]
        seen = set(waiting)
        while waiting:
            name, depth = waiting.pop()
            if depth > _DEEPEST_CALL:
                raise ModelError(
                    f"The calls that lead to the block {name} nest more than {_DEEPEST_CALL} deep. "
                    "End each call with RETURN, and let no block call itself."
                )
            for target, deeper in self.blocks[self.number(name)].targets:
                if target != _STOP and (target, depth + deeper) not in seen:
                    seen.add((target, depth + deeper))
                    waiting.append((target, depth + deeper))

    def reads(self, name: str, among: Iterable[str] | None = None) -> list[bool]:
        """For each entry of a variable, whether any block, or any of these, reads it."""
        read: set[int] = set()
        for block in (self.blocks[n] for n in (map(self.number, among) if among else self.blocks)):
            f = block.function
            steps = (k for k in range(f.n_instructions()) if f.instruction_id(k) == ca.OP_INPUT)
            read |= {f.instruction_input(k)[1] for k in steps}
        return [index in read for index in range(self.size)[self.span(name)]]

    def _number(self, block: str) -> int:
        """A block may be jumped to before it is written, so it is numbered when first named."""
        return self._numbers.setdefault(block, len(self._numbers))

    def _jump(self, jump: str | Jump) -> Jump:
        if isinstance(jump, Jump):
            return jump
        if jump == _RETURN:
            return Jump(self["returns"][0], {"returns": ca.vertcat(self["returns"][1:], 0)})
        return Jump(self._number(jump), targets=frozenset({(jump, 0)}))

    def _sized(self, name: str, value: Expression) -> Expression:
        """A value for a variable. One number stands for every entry."""
        value = ca.vec(ca.SX(int(value) if isinstance(value, int) else value))
        size = self[name].numel()
        if value.numel() not in (1, size):
            raise ModelError(f"The variable {name} has {size} entries, not {value.numel()}.")
        return value if value.numel() == size else ca.repmat(value, size)
