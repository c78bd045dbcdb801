"""A study: a scenario, checked against its model's schema, and the design that it builds."""

import copy
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w
from pydantic import ValidationError

from ..errors import InputError, ModelError, suggestion
from ..inputs.reading import Read, noting_reads
from ..loop.mistakes import explained
from ..simulation.design import Design
from ..simulation.faults import Faults
from .catalogue import Model, bundled_studies, find_model
from .first_defaults import with_first_defaults
from .keys import Slot, anchored, canonical, inner_table, parse_setting, slot, spelt, split_unit
from .reader import read_bytes, read_toml
from .schema import DrawnPlantTable, FaultsTable, Scenario, Table

Settings: TypeAlias = Mapping[str, Any] | Iterable[str]
Source: TypeAlias = "str | os.PathLike[str] | Study"


@dataclass(frozen=True)
class Study:
    """A model with one scenario for it. Open one with `load_study`.

    Attributes:
        name: The stem of its file, which names its results.
        origin: The name or path by which it was opened, for messages.
        model: The model that the scenario names.
        document: The scenario's keys as they were given, in the schema's spelling and units.
        places: Where each key was given, for messages.
    """

    name: str
    origin: str  # what the user called it
    model: Model
    document: Mapping[str, Any]
    places: Mapping[str, str] = field(default_factory=dict)  # where each key was given

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, (self.name, self.origin, self.model, self.document, self.places)

    def changed(self, settings: Settings) -> "Study":
        """Set some keys of the scenario.

        Args:
            settings: A dict such as `{"governor.horizon_s": 8}`, or strings as for `--set`.

        Returns:
            A new study. Its values are checked when its `scenario` or `design` is first read.

        Raises:
            InputError: A key is unknown, lacks its unit, or is `model`.
        """
        document, places = copy.deepcopy(dict(self.document)), dict(self.places)
        if isinstance(settings, str):
            settings = [settings]
        pairs = settings.items() if isinstance(settings, Mapping) else map(parse_setting, settings)
        for key, value in pairs:
            with self._setting():
                place = slot(self.model.schema, document, key)
                place.set(value)
            if place.path == "model":
                raise InputError(f"{self.origin}: The model cannot be set. Start from its study.")
            places[place.path.split("[")[0]] = f", setting {key}"
        return replace(self, document=document, places=places)

    def path_of(self, key: str) -> str:
        """Find the schema's own name for a key.

        Args:
            key: A key in any accepted spelling and unit, such as "governor.horizon_min".

        Returns:
            The same key as the schema has it, such as "governor.horizon_h".

        Raises:
            InputError: There is no such key.
        """
        return self._slot(key).path

    def value_of(self, key: str) -> Any:
        """Read one key of the scenario, with defaults filled in.

        Args:
            key: A key in any accepted spelling and unit.

        Returns:
            Its value in the unit that `key` names, or None if it has none.

        Raises:
            InputError: There is no such key.
        """
        return self._slot(key).get()

    def _slot(self, key: str) -> Slot:
        document = self.scenario.model_dump(exclude_none=True)
        with self._setting():
            return slot(self.model.schema, document, key)

    @contextmanager
    def _setting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.origin}, setting {error}", file=self.origin) from error

    @contextmanager
    def located(self) -> Iterator[None]:
        """Put the file and the line in front of each `InputError` raised inside a `with` block.

        Returns:
            The context manager.
        """
        try:
            yield
        except InputError as error:
            if error.file == self.origin:
                raise
            message = f"{self.origin}{self._place(error.key)}: {error.message}"
            raise type(error)(message, file=self.origin) from error

    def _place(self, key: str | None) -> str:
        if key is None:
            return ""
        for path, place in self.places.items():
            if key in (path, re.sub(r"_[a-z0-9]+$", "", path)):
                return place
        return f": {self._with_unit(key)}"

    def _with_unit(self, key: str) -> str:
        """The toolkit names a key by its quantity, and a model's schema adds the unit."""
        *tables, name = key.split(".")
        table: type[Table] | None = self.model.schema
        for part in tables:
            table = inner_table(table, part) if table and part in table.model_fields else None
        fields = table.model_fields if table and name not in table.model_fields else ()
        return ".".join([*tables, next((f for f in fields if split_unit(f)[0] == name), name)])

    @cached_property
    def _data_files(self) -> Read:
        """Those that a user's model has read so far."""
        return dict(self.model.read)

    def _noting_reads(self) -> AbstractContextManager[None]:
        return noting_reads(self._data_files) if self.model.files else nullcontext()

    @cached_property
    def scenario(self) -> Any:
        """The checked keys, as the model's `Scenario`. A bad one raises `InputError`."""
        with self.located(), self._noting_reads():
            try:
                return self.model.schema.model_validate(self.document)
            except ValidationError as error:
                raise _schema_error(self.model.schema, error) from None

    @cached_property
    def design(self) -> Design:
        """The `Design` that the model builds from the scenario."""
        scenario: Scenario = self.scenario
        with self.located():
            with explained("The model's build"), self._noting_reads():
                design = self.model.build(scenario)
            if not isinstance(design, Design):
                raise ModelError(f"build must return a govern.Design, not {type(design).__name__}.")
            if scenario.defaults_revision == 1:
                design = with_first_defaults(design)
            # A model of the user's may have keys of its own with these two names.
            if isinstance(table := scenario.faults, FaultsTable) and table._of_computer:
                faults = Faults(
                    delay=table.delay, lost_samples=table.lost_samples_s, resets=table.resets_s
                )
                bridged = design.ride_through if table.ride_through is None else table.ride_through
                design = replace(design, faults=faults, ride_through=bridged)
            if isinstance(plant := scenario.drawn_plant, DrawnPlantTable):
                design = design.on_plant(
                    plant.seed or 0 if plant.witness is None else plant.witness
                )
            chosen: dict[str, Any] = {
                "solver": scenario.solver.over(design.solver),
                "output_step": scenario.output.step_s or design.output_step,
                "title": scenario.title or design.title,
            }
            same = all(getattr(design, name) == value for name, value in chosen.items())
            return design if same else replace(design, **chosen)

    def files(self) -> dict[str, str | bytes]:
        """The files from which the study can be run again.

        Returns:
            Their contents by path: `scenario.toml` with every default filled in, and a copy of a
            user's model under `model/`, with the data files that it has read from beside it.
        """
        document = self.scenario.model_dump(exclude_none=True)
        document["model"] = f"model/{self.model.name}" if self.model.files else self.model.name
        text = tomli_w.dumps({key: value for key, value in document.items() if value != {}})
        files = self.model.beside(self._data_files) | dict(self.model.files)
        return {"scenario.toml": text} | {f"model/{name}": data for name, data in files.items()}


def load_study(source: Source, settings: Settings = ()) -> Study:
    """Open a study. Its `design` can then be changed, simulated or put in a `Controller`.

    Args:
        source: A bundled study's name, the path of a TOML scenario or of a Python model file, or a
            `Study`. A model file is run as Python, so open only those that you trust.
        settings: Keys to override: a dict such as `{"law.gain": 2}`, or strings as for `--set`.

    Returns:
        The study.

    Raises:
        InputError: The file cannot be found or read, or has a key that its model does not know.
    """
    study = source if isinstance(source, Study) else _open(os.fspath(source))
    return study.changed(settings) if settings else study


def _path(name: str) -> Path:
    bundled = bundled_studies()
    if name.lower() in bundled and not os.path.isfile(name):
        return bundled[name.lower()]
    if not os.path.exists(name) and not Path(name).suffix:
        advice = suggestion(name[:80], bundled)
        raise InputError(f"{name[:80]}: There is no such file or bundled study. {advice}")
    return Path(name)


def _open(name: str) -> Study:
    path = _path(name)
    document, lines = ({"model": path.name}, {}) if path.suffix == ".py" else read_toml(path)
    written: dict[str, str] = {}
    try:
        chosen = next((value for key, value in document.items() if spelt(key) == "model"), None)
        if not isinstance(chosen, str):
            raise InputError(
                'Name the model at the top, as in model = "barrier-transfer".', "model"
            )
        model = find_model(chosen, path.parent)
        document = anchored(model.schema, canonical(model.schema, document, written), path.parent)
    except InputError as error:
        if path.suffix == ".py":
            message = error.message if error.file == name else f"{name}: {error.message}"
            raise type(error)(message, file=name) from error
        raise type(error)(f"{name}{_line(lines, error.key)}: {error}") from error
    if model.files and chosen.startswith("model/") and path.with_name("versions.json").is_file():
        document.setdefault("defaults_revision", 1)  # a stored result, which otherwise has the key
    places = {path: f"{_line(lines, key)}: {key}" for path, key in written.items()}
    return Study(path.stem, name, model, document, places)


def _line(lines: Mapping[str, int], key: str | None) -> str:
    key = key or ""
    while key and key not in lines:
        key = key.rpartition(".")[0]
    return f", line {lines[key]}" if key else ""


def _schema_error(schema: type[Table], error: ValidationError) -> InputError:
    # A union fails once for each of its members. The most specific failure is the useful one.
    problems = error.errors()
    top = problems[0]["loc"][:2]
    problem = max(
        (p for p in problems if p["loc"][:2] == top),
        key=lambda p: (not p["type"].endswith("_type"), len(p["loc"])),
    )
    table: type[Table] | None = schema
    path, help_text = [], ""
    for part in problem["loc"]:
        if table and isinstance(part, str) and part in table.model_fields:
            path.append(part)
            help_text = " ".join((table.model_fields[part].description or "").split())
            table = inner_table(table, part)
    if problem["type"] == "value_error":
        cause = problem["ctx"]["error"]
        if isinstance(cause, InputError):
            return type(cause)(cause.message, ".".join([*path, *filter(None, [cause.key])]) or None)
        return InputError(str(cause), ".".join(path) or None)
    message = problem["msg"].replace("Input should", "It must").replace(" after validation", "")
    message = re.sub(r"0\.0{5}\d+|\d{10,}", lambda long: f"{float(long[0]):g}", message)
    if problem["type"] == "missing":
        message = "It is missing. Add it."
    elif isinstance(problem["input"], int | float | str):
        message += f", not {problem['input']!r:.40}."
    else:
        message += "."
    return InputError(f"{message} {help_text}".strip(), ".".join(path))


def new_study(study: str, path: "str | os.PathLike[str] | None" = None) -> Path:
    """Write a commented copy of a bundled study to edit, as `govern new` does.

    Args:
        study: The bundled study's name.
        path: The TOML file to write; by default `<study>.toml`. If the study has a Python model
            file of its own, that is written beside it.

    Returns:
        The path of the TOML file.

    Raises:
        InputError: There is no such study, or a file exists already or cannot be written.
    """
    bundled = bundled_studies()
    if study not in bundled:
        raise InputError(f"{study[:80]}: There is no such study. {suggestion(study[:80], bundled)}")
    path = Path(path or f"{study}.toml")
    files = {path: read_bytes(bundled[study])}
    for name, data in _open(str(bundled[study])).model.files:
        if not (os.path.isfile(path.parent / name) and read_bytes(path.parent / name) == data):
            files[path.parent / name] = data
    if taken := [file for file in files if os.path.lexists(file)]:
        raise InputError(f"{taken[0]}: It exists already. Choose another name or folder.")
    try:
        _write_all_or_none(files)
    except OSError as error:
        raise InputError(f"{path}: It cannot be written: {error.strerror}.") from error
    return path


def _write_all_or_none(files: Mapping[Path, bytes]) -> None:
    """Each file is whole before it has its name, and the first of them gets its name last."""
    drafts = {file: file.with_name(f".govern-{uuid.uuid4().hex}") for file in files}
    named: list[Path] = []
    try:
        for file, draft in drafts.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as stream:
                stream.write(files[file])
                stream.flush()
                os.fsync(stream.fileno())
        for file, draft in reversed(drafts.items()):
            named.append(draft.rename(file))
    except BaseException:
        for file in (*drafts.values(), *named):
            with suppress(OSError):
                file.unlink()
        raise


def resolve(source: "Source | Design", settings: Settings = ()) -> tuple[Study | None, Design]:
    """The study, if the source is one, and its design."""
    if isinstance(source, Design):
        if settings:
            raise InputError(
                "Settings apply to a scenario. Change a Design by dataclasses.replace."
            )
        return None, source
    study = load_study(source, settings)
    return study, study.design


@contextmanager
def located(study: Study | None) -> Iterator[None]:
    """Study.located, if there is a study."""
    if study is None:
        yield
    else:
        with study.located():
            yield
