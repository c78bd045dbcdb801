"""Replace the files of an output folder all together, or not at all."""

import errno
import hashlib
import json
import os
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path, PurePath
from typing import TypeAlias

from filelock import FileLock

from ..engine.library_cache import try_writing
from ..errors import InputError

Content: TypeAlias = str | bytes | Iterable[str]
Folder: TypeAlias = str | os.PathLike[str]

# Inside an output folder, .govern/ holds the list of files that govern wrote, with their digests,
# which are the only ones it replaces; and while it writes, the new files and their list.
_OWN, _LIST, _NEW, _PENDING = ".govern", "files.json", "new", "pending.json"
_EDITED = "edited"  # where a file goes that the user has changed since govern wrote it
_IN_USE = (32, 33)  # Windows' errors for a file that another program has open
_RETRIES = (0.05, 0.2, 0.5, 1.0)  # seconds to wait for it, which is enough for a virus scanner


@contextmanager
def writing(folder: Folder) -> Iterator[None]:
    """Tell a failure to write as bad input."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise InputError(
            f"{folder}: It cannot be written: {error.strerror or error}. "
            f"{'Free some space or choose' if full else 'Choose'} another folder with --out. "
            "Earlier results are intact."
        ) from error


def require_writable(folder: Folder, names: Iterable[str]) -> None:
    """Fail now, rather than after a long run, if these files could not be written there."""
    with writing(folder):
        path = Path(folder).absolute()
        try_writing(next((p for p in (path, *path.parents) if p.exists()), path))
        recover(folder)
        _require_clear(Path(folder), names)


def _require_clear(folder: Path, names: Iterable[str]) -> None:
    earlier = _listed(folder / _OWN / _LIST)
    for name in names:
        path = folder / name
        blocked = any(p.exists() and not p.is_dir() for p in path.parents) or path.is_dir()
        if blocked or (os.path.lexists(path) and name not in earlier):
            raise InputError(
                f"{path}: It is in the way, and govern did not write it. Move it, or choose "
                "another folder with --out."
            )


def own_folder(folder: Folder) -> Path:
    """Where govern keeps its records inside an output folder."""
    own = Path(folder) / _OWN
    own.mkdir(parents=True, exist_ok=True)
    return own


def own_path(folder: Folder, name: str) -> Path:
    """Of one such record. Nothing is created."""
    return Path(folder, _OWN, name)


def write_folder(folder: Folder, files: Mapping[str, Content]) -> Path:
    """Put `files` in place of those that govern wrote there before. No other file is touched.

    One that the user has edited is kept, in the place that `edited_files` gives.
    All new files reach the disk before the first old one is replaced. If the process is killed
    among the renames, summary.json is absent, and the next read or write finishes them.
    """
    folder = Path(folder)
    if bad := [name for name in files if not _is_inside(name)]:
        raise InputError(f"{bad[0]!r} is not a file name inside the output folder.")
    with writing(folder), FileLock(own_folder(folder) / "lock"):
        own = own_folder(folder)
        _finish(folder)
        _require_clear(folder, files)
        for name in _listed(own / _LIST):
            _require_closed(folder / name)
        try:
            digests = {name: _write(own / _NEW / name, content) for name, content in files.items()}
            _write(own / _NEW / _OWN / _PENDING, json.dumps(digests))
            with _uninterrupted():
                _move(own / _NEW / _OWN / _PENDING, own / _PENDING)
                _finish(folder)
        finally:
            if not (own / _PENDING).exists():
                shutil.rmtree(own / _NEW, ignore_errors=True)
    return folder


def recover(folder: Folder) -> None:
    """Finish a replacement that a killed process had begun."""
    if (Path(folder) / _OWN / _PENDING).exists():
        with writing(folder), FileLock(own_folder(folder) / "lock"):
            _finish(Path(folder))


def _finish(folder: Path) -> None:
    own = folder / _OWN
    if (own / _PENDING).exists():
        names, earlier = _listed(own / _PENDING), _listed(own / _LIST)
        for name, place in edited_files(folder, names).items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            _move(folder / name, folder / place)
        if (own / _NEW / "summary.json").exists():
            (folder / "summary.json").unlink(missing_ok=True)
        for name in set(earlier) - set(names):
            (folder / name).unlink(missing_ok=True)
            if "/" in name:
                with suppress(OSError):
                    (folder / name).parent.rmdir()
        for name in sorted(names, key=lambda name: name == "summary.json"):
            if (own / _NEW / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                _move(own / _NEW / name, folder / name)
        _move(own / _PENDING, own / _LIST)
    shutil.rmtree(own / _NEW, ignore_errors=True)


def edited_files(folder: Folder, coming: Mapping[str, str | None]) -> dict[str, str]:
    """Where each file that the user has edited will be kept, unless it is one of those `coming`.

    Those are given by their digests.
    """
    folder, places = Path(folder), {}
    for name, digest in _listed(folder / _OWN / _LIST).items():
        if (folder / name).is_file() and _is_edited(folder, name, digest, coming.get(name)):
            path = PurePath(_EDITED, name)
            numbered = (path.with_stem(f"{path.stem}-{k}") for k in count(2))
            free = (p for p in chain([path], numbered) if not os.path.lexists(folder / p))
            places[name] = next(free).as_posix()
    return places


def _is_edited(folder: Path, name: str, written: str | None, coming: str | None) -> bool:
    with (folder / name).open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() in (written, coming):
            return False
    # An earlier release listed no digests. It wrote the list last; a copy often ends with versions.
    last = (folder / _OWN / _LIST, folder / "versions.json")
    finished = max(path.stat().st_mtime_ns for path in last if path.exists())
    return bool(written) or (folder / name).stat().st_mtime_ns > finished


def _require_closed(path: Path) -> None:
    """Windows cannot replace a file that is open, so find that out before any is replaced."""
    try:
        _patiently(lambda: path.rename(path))
    except OSError as error:
        if getattr(error, "winerror", None) in _IN_USE:
            raise InputError(
                f"{path}: Another program has it open. Close it there, or choose another folder "
                "with --out. Earlier results are intact."
            ) from error


def _move(source: Path, target: Path) -> None:
    _patiently(lambda: source.replace(target))


def _patiently(rename: Callable[[], Path]) -> Path:
    for pause in _RETRIES:
        try:
            return rename()
        except PermissionError as error:
            if not getattr(error, "winerror", None):
                raise
            time.sleep(pause)
    return rename()


def _listed(path: Path) -> dict[str, str | None]:
    """The files' digests by name, which are None in the list of an earlier release."""
    try:
        names = json.loads(path.read_text(encoding="utf-8"))
        digests = names if isinstance(names, dict) else {}
        return {n: digests.get(n) for n in names if isinstance(n, str) and _is_inside(n)}
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}


def _is_inside(name: str) -> bool:
    path = PurePath(name)  # on Windows a backslash or a drive could lead outside too
    return bool(path.parts) and not path.anchor and not {"..", _OWN} & set(path.parts)


def _pieces(content: Content) -> Iterator[bytes]:
    for piece in [content] if isinstance(content, str | bytes) else content:
        yield piece if isinstance(piece, bytes) else piece.encode("utf-8", "replace")


def digest_of(content: str | bytes) -> str:
    return hashlib.sha256(b"".join(_pieces(content))).hexdigest()


def _write(path: Path, content: Content) -> str:
    """Return its digest."""
    path.parent.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for piece in _pieces(content):
            file.write(piece)
            digest.update(piece)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM)
    handlers = {kind: signal.signal(kind, lambda n, _: heard.append(n)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        for number in heard:
            signal.raise_signal(number)
