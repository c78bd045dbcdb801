"""Notice which data files a model reads, by whatever library, and what they held.

Python announces each file that it opens to an audit hook. A file that compiled code opens by itself
is not announced.
"""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, TypeAlias

from ..engine import library_cache
from ..errors import InputError

MOST_BYTES = 100_000_000
_CODE = (".py", ".pyc", ".so", ".pyd", ".dll", ".dylib")
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib", "/System", "/Library")


@dataclass(frozen=True)
class Snapshot:
    """A file as it was read. `data` is None if it is too large to keep."""

    digest: str
    data: bytes | None = field(compare=False, repr=False)
    by_relative_path: bool = field(default=False, compare=False)


Read: TypeAlias = dict[str, Snapshot]  # by absolute path

_listening: ContextVar[tuple[tuple[Read, set[str]], ...]] = ContextVar("listening", default=())
_copies: ContextVar[Path | None] = ContextVar("copies", default=None)


def snapshot(path: str | Path) -> Snapshot | None:
    """None if there is no such file."""
    listeners = _listening.set(())
    try:
        if not os.path.isfile(path):
            return None
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MOST_BYTES:
                return Snapshot(hashlib.file_digest(file, "sha256").hexdigest(), None)
            data = file.read()
        return Snapshot(hashlib.sha256(data).hexdigest(), data)
    except OSError:
        return None
    finally:
        _listening.reset(listeners)


@contextmanager
def noting_reads(read: Read) -> Iterator[None]:
    """Add to `read` each data file that is opened inside, unless it is written there too."""
    _install_hook()
    written: set[str] = set()
    outer = _listening.set((*_listening.get(), (read, written)))
    try:
        yield
    finally:
        _listening.reset(outer)
        for path in [path for path in read if path in written or not os.path.isfile(path)]:
            del read[path]


@cache
def _install_hook() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "sqlite3.connect") or not (listeners := _listening.get()):
        return
    with suppress(TypeError, ValueError, OSError):  # a descriptor, or a path that will be refused
        path = os.path.abspath(given := os.fsdecode(arguments[0]))
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            for _, written in listeners:
                written.add(path)
        elif _is_data(Path(path)) and not _is_compiling() and (found := snapshot(path)):
            for read, _ in listeners:
                read.setdefault(path, replace(found, by_relative_path=not os.path.isabs(given)))


def _is_data(path: Path) -> bool:
    """Not code, nor a library's own file, nor the settings in a user's home."""
    if path.suffix in _CODE or {"site-packages", "dist-packages"} & set(path.parts):
        return False
    home = os.path.expanduser("~")
    if path.is_relative_to(home) and path.relative_to(home).as_posix().startswith("."):
        return path.is_relative_to(Path.cwd()) and Path.cwd() != Path(home)
    others = (*_SYSTEM, sysconfig.get_path("stdlib"), Path(__file__).parents[1])
    return not any(path.is_relative_to(str(other)) for other in (*others, library_cache.folder()))


def _is_compiling() -> bool:
    """Whether the engine is the nearest caller, of govern's modules and the user's models."""
    frame: FrameType | None = sys._getframe(2)
    while frame and not frame.f_globals.get("__name__", "").startswith("govern"):
        frame = frame.f_back
    return bool(frame and frame.f_globals["__name__"].startswith("govern.engine"))


def copy_under(root: Path, path: str) -> Path:
    """Where the copy of a file with this absolute path belongs, on any system."""
    return root.joinpath(*path.replace("\\", "/").replace(":", "").split("/"))


@contextmanager
def reading_copies(root: Path) -> Iterator[None]:
    """Inside, `read_file` takes a file's copy under `root` in its place."""
    outer = _copies.set(root)
    try:
        yield
    finally:
        _copies.reset(outer)


def read_file(path: str | os.PathLike[str]) -> bytes:
    try:
        if (root := _copies.get()) and (copy := copy_under(root, os.path.abspath(path))).is_file():
            path = copy
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be read: {getattr(error, 'strerror', error)}.") from error
    if len(data) > MOST_BYTES:
        raise InputError(f"It is over the limit of {MOST_BYTES:,} bytes.")
    return data
