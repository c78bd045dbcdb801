"""The base of every model's scenario schema."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator

from ..engine.integrators import Method, Solver


class Table(BaseModel):
    """A table of a scenario file. In a subclass, each field is a key, with its help below it.

    It is a pydantic model. End the name of a key that has a dimension in its unit, as in
    `length_m`, and the other units of that dimension are accepted too. A `ValueError` raised in a
    validator reaches the user with the file and the line.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


class SolverTable(Table):
    method: Method | None = None
    """The integrator: rodas4 or rodas5p if stiff, else dopri5 or dop853. Models have defaults."""
    tolerance: Annotated[float, Field(ge=1e-13, le=1e-3)] | None = None
    """The relative error allowed in each step. The model has a default."""
    max_steps: Annotated[int, Field(ge=1, le=100_000_000)] | None = None
    """The most steps in one prediction, or from one output sample to the next."""
    substeps: Annotated[int, Field(ge=1, le=64)] | None = None
    """The fewest Runge-Kutta steps in each hold, when a sampled law is predicted."""

    def over(self, default: Solver) -> Solver:
        """The model's solver with the user's choices in place."""
        return replace(default, **self.model_dump(exclude_none=True))


class OutputTable(Table):
    """What a run records and writes.

    Attributes:
        step_s: The time between recorded samples.
    """

    step_s: PositiveFloat | None = None
    """The time between recorded samples. Margins are checked between them too."""


class Draw(Table):
    key: str
    """The scenario key to draw, such as start.a_km or law.weights[0]."""
    distribution: Literal["uniform", "log-uniform", "normal", "integer"]
    """A normal one takes mean and sigma; the others take low and high, both included."""
    low: float | None = None
    """The least value, in the key's unit."""
    high: float | None = None
    """The greatest value."""
    mean: float | None = None
    """The mean of a normal distribution."""
    sigma: PositiveFloat | None = None
    """Its standard deviation."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = {"mean", "sigma"} if self.distribution == "normal" else {"low", "high"}
        if set(self.model_dump(exclude_none=True)) - {"key", "distribution"} != needed:
            raise ValueError(f"A {self.distribution} draw takes {' and '.join(sorted(needed))}.")
        if self.low is not None and self.high is not None:
            if self.low > self.high or (self.distribution == "log-uniform" and self.low <= 0):
                raise ValueError("low must be at most high, and above 0 for log-uniform.")
            whole = all(v.is_integer() and abs(v) <= 2**53 for v in (self.low, self.high))
            if self.distribution == "integer" and not whole:
                raise ValueError("An integer draw needs whole numbers, at most 2^53 in size.")
        return self


class SweepTable(Table):
    grid: list[str] = Field(default_factory=list)
    """Axes for govern sweep, each written as for --grid, which replaces them."""
    samples: Annotated[int, Field(ge=1)] | None = None
    """Monte Carlo draws at each point of the grid."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of those draws."""
    random: list[Draw] = Field(default_factory=list)
    """The keys to draw, one [[sweep.random]] table each."""
    plants: bool | None = None
    """Whether each sample runs a plant drawn from the design's uncertainty, in place of its true
    plant. By default it does if there are samples, but no keys to draw."""


class DrawnPlantTable(Table):
    """With this table a design that has an uncertainty is run on one plant inside its bounds."""

    seed: Annotated[int, Field(ge=0)] | None = None
    """The seed of a random plant, as govern sweep draws them."""
    witness: dict[str, float] | None = None
    """The plant that govern verify found to be the worst, as it writes it in witness.toml."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.seed is None) == (self.witness is None):
            raise ValueError("Give either seed or witness.")
        return self


class FaultsTable(Table):
    """With this table a sampled loop is run as exported code runs under these faults.

    Attributes:
        delay: As in `Faults`.
        lost_samples_s: Its `lost_samples`.
        resets_s: Its `resets`.
        ride_through: As in `Design`.
    """

    delay: Annotated[int, Field(ge=0, le=10_000)] = 0
    """The samples from an update's snapshot until its reference acts."""
    lost_samples_s: list[PositiveFloat] = Field(default_factory=list)
    """Times at which the sensors give nothing, so that the safe command is held."""
    resets_s: list[PositiveFloat] = Field(default_factory=list)
    """Times at which the controller loses its memory and starts again."""
    ride_through: Annotated[int, Field(ge=0, le=10_000)] | None = None
    """How many lost samples in a row the controller bridges with its model."""

    @property
    def _of_computer(self) -> bool:
        """Whether it is more than a place for the keys that a model adds in a subclass."""
        own = FaultsTable.model_fields.keys()
        given = self.model_dump(exclude_defaults=True).keys()
        return bool(given & own or not given)


class TuneTable(Table):
    minimise: str | None = None
    """The metric for govern tune to minimise."""
    vary: list[str] = Field(default_factory=list)
    """The keys to choose, each written as for --vary, which replaces them."""
    limit: list[str] = Field(default_factory=list)
    """Limits on other metrics, each written as for --limit, which replaces them."""
    runs: Annotated[int, Field(ge=10, le=1_000_000)] = 1000
    """The most runs to spend."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the search."""


class Scenario(Table):
    """The keys that every scenario has. A model file adds its own, in a subclass named `Scenario`.

    The key reference in the manual lists the keys of each table.

    Attributes:
        model: A bundled model's name, or the path of a Python model file.
        title: The heading of the report.
        defaults_revision: 2, or 1 for the defaults of a result that was stored without this key.
        solver: The table that overrides the design's `Solver`.
        output: The table that sets the time between recorded samples.
        faults: The table of `Faults` to simulate, if there is one.
        drawn_plant: The table that picks one plant inside the design's `Uncertainty`, if any.
        sweep: The table of defaults for `sweep`, if there is one.
        tune: The table of defaults for `tune`, if there is one.
    """

    model: str
    """A bundled model's name, or the path of a Python model file, relative to this file."""
    title: Annotated[str, Field(max_length=200)] | None = None
    """The heading of the report."""
    defaults_revision: Literal[1, 2] = 2
    """With 1, a governor's defaults are in the model's own units, as `steady_margin = 0.001` is. A
    stored result that lacks this key is repeated with 1."""
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()
    faults: FaultsTable | None = None
    drawn_plant: DrawnPlantTable | None = None
    sweep: SweepTable | None = None
    tune: TuneTable | None = None

    def check_tuning(self, keys: list[str]) -> None:
        """Override this to refuse keys whose tuning would move the goal instead of nearing it.

        Args:
            keys: The keys that `tune` is about to vary.

        Raises:
            InputError: In an override, if one of them must not be tuned.
        """
