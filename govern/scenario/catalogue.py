"""Find models and studies. A bundled model and a user's file are loaded alike."""

import hashlib
import importlib
import pkgutil
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, ModelError, suggestion
from ..inputs.reading import Read, Snapshot, noting_reads, snapshot
from ..loop.mistakes import explained
from .reader import read_bytes
from .schema import Scenario


@dataclass(frozen=True)
class Model:
    """A bundled model's name, or a user's file and those that it imports from beside it.

    It holds the files' text, so it can be sent to a worker or saved with a result. `folder` is
    where they were, and `read` has the data files that importing them read.
    """

    name: str
    files: tuple[tuple[str, bytes], ...] = ()
    folder: str = ""
    read: tuple[tuple[str, Snapshot], ...] = ()

    def is_in_its_folder(self) -> bool:
        found = ((snapshot(Path(self.folder, name)), data) for name, data in self.files)
        return bool(self.folder) and all(now and now.data == data for now, data in found)

    def name_of(self, path: str, found: Snapshot) -> str | None:
        """A data file's path from the model's folder, if the model finds it from there."""
        inside = (
            self.files and not found.by_relative_path and Path(path).is_relative_to(self.folder)
        )
        return Path(path).relative_to(self.folder).as_posix() if inside else None

    def beside(self, read: Read) -> dict[str, bytes]:
        """Those of some data files that a copy of the model needs with it."""
        named = ((self.name_of(path, found), found.data) for path, found in read.items())
        return {name: data for name, data in named if name and data is not None}

    @property
    def module(self) -> ModuleType:
        if not self.files:
            return importlib.import_module(f"govern.models.{self.name.replace('-', '_')}")
        if self not in _loaded and self.is_in_its_folder():
            _loaded[self] = _execute(Path(self.folder, self.name))[1]
        if self not in _loaded:
            with tempfile.TemporaryDirectory(prefix="govern-model-") as scratch:
                for name, data in self.files:
                    Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(scratch, name).write_bytes(data)
                _loaded[self] = _execute(Path(scratch, self.name))[1]
        return _loaded[self]

    @property
    def schema(self) -> type[Scenario]:
        schema = getattr(self.module, "Scenario", Scenario)
        if not (isinstance(schema, type) and issubclass(schema, Scenario)):
            raise ModelError(
                f"{self.name}: Its Scenario must be a subclass of govern.Scenario.", file=self.name
            )
        return schema

    @property
    def build(self) -> Callable[[Any], object]:
        build = getattr(self.module, "build", None)
        if not callable(build):
            raise ModelError(
                f"{self.name}: It needs a function build(scenario) that gives a Design.",
                file=self.name,
            )
        return build  # type: ignore[no-any-return]


_loaded: dict[Model, ModuleType] = {}
_importing = threading.RLock()  # sys.path and sys.modules belong to all threads


def find_model(name: str, folder: Path) -> Model:
    if name.lower().endswith(".py"):
        path = folder / name.replace("\\", "/")
        try:
            model, module = _execute(path)
        except InputError as error:
            raise type(error)(str(error), "model", error.file) from error
        _loaded[model] = module
        return model
    known = bundled_models()
    wanted = name.strip().lower().replace("_", "-")
    if wanted not in known:
        advice = suggestion(wanted[:80], known)
        raise InputError(f"Unknown model {name[:80]!r}. {advice} Or name a .py file.", "model")
    return Model(wanted)


def _execute(path: Path) -> tuple[Model, ModuleType]:
    with _importing:
        return _execute_alone(path)


def _execute_alone(path: Path) -> tuple[Model, ModuleType]:
    source = read_bytes(path)
    folder = path.resolve().parent
    module = ModuleType(f"govern_model_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(folder / path.name)
    sys.modules[module.__name__] = module
    before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.append(str(folder))
    sys.dont_write_bytecode = True  # nothing is left in the user's folder
    importlib.invalidate_caches()
    files = {path.name: source}
    read: Read = {}
    try:
        with explained("The model file"), noting_reads(read):
            exec(compile(source, module.__file__, "exec"), vars(module))
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_bytecode
        for name in sorted(set(sys.modules) - before):
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            top = name.partition(".")[0]
            beside = file == folder / f"{top}.py" or file.is_relative_to(folder / top)
            if beside and top != "govern" and file.suffix == ".py":
                files[file.relative_to(folder).as_posix()] = read_bytes(file)
                del sys.modules[name]  # another model may have a neighbour of the same name
    return Model(path.name, tuple(files.items()), str(folder), tuple(read.items())), module


def bundled_models() -> list[str]:
    """The packages of govern.models that hold a scenario schema."""
    folder = Path(str(resources.files("govern.models")))
    found = pkgutil.iter_modules([str(folder)])
    return [m.name.replace("_", "-") for m in found if (folder / m.name / "scenario.py").is_file()]


def bundled_studies() -> dict[str, Path]:
    folder = Path(str(resources.files("govern.studies")))
    paths = folder.glob("*/*.toml")
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def list_studies() -> dict[str, str]:
    """List the studies that come with govern, as `govern list` does.

    Returns:
        A dict from each study's name to its one-line description.
    """
    return {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, path in bundled_studies().items()
    }
