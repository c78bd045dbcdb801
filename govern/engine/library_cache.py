"""The user's cache of compiled libraries and their C, which is kept under a size limit."""

import functools
import hashlib
import math
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from ..errors import InputError

_DEFAULT_MB = 256
_ABANDONED = 86400  # seconds, after which a lock or a build's folder is a killed process's
_LIBRARY = re.compile(r"[0-9a-f]{24}-[0-9a-f]{24}\.(so|dylib|dll|txt)")
_LEFTOVER = re.compile(r"[0-9a-f]{24}(\.lock|-build-\w+)")


def folder() -> Path:
    return Path(os.environ.get("GOVERN_CACHE") or user_cache_path("govern")).absolute()


def writable_folder() -> Path:
    """The cache's folder, which is made if need be. It raises OSError if that takes no file."""
    cache = folder()
    cache.mkdir(parents=True, exist_ok=True, mode=0o700)
    try_writing(cache)
    return cache


def try_writing(place: Path) -> None:
    """Raise OSError unless the folder takes a new file.

    On Windows, tempfile and file locks take a refusal for a clash, and would try again for ever.
    """
    probe = place / f".govern-{uuid.uuid4().hex}"
    probe.touch(exist_ok=False)
    probe.unlink()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def entry(key: str, build: Callable[[Path], Path]) -> Path:
    """The library with this key. If it is missing, `build` makes it in a scratch folder."""
    cache, limit = folder(), _limit_in_bytes()
    if library := _intact(cache, key):
        with suppress(OSError):  # a cache that is read-only still serves
            os.utime(library)
        return library
    from filelock import FileLock

    with FileLock(writable_folder() / f"{key}.lock"):  # others wait, and do not repeat the build
        if library := _intact(cache, key):
            return library
        with tempfile.TemporaryDirectory(
            dir=cache, prefix=f"{key}-build-", ignore_cleanup_errors=True
        ) as scratch:
            built = build(Path(scratch))
            library = built.replace(cache / f"{key}-{digest(built.read_bytes())}{built.suffix}")
    _trim(cache, limit, keep=library)
    return library


def text(key: str, write: Callable[[], str], still_fits: Callable[[], bool]) -> str:
    """The text with this key, which `write` gives if it is missing or the cache cannot be used.

    It is kept only if the key `still_fits` what `write` would give.
    """
    write = functools.cache(write)

    def build(scratch: Path) -> Path:
        (scratch / "text.txt").write_bytes(write().encode())
        return scratch / "text.txt"

    try:
        if not (_intact(folder(), key) or still_fits()):
            return write()
        return entry(key, build).read_bytes().decode()
    except OSError:
        return write()


def _limit_in_bytes() -> float:
    given = os.environ.get("GOVERN_CACHE_MB") or _DEFAULT_MB
    try:
        megabytes = float(given)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        raise InputError(f"GOVERN_CACHE_MB must be a number of megabytes, not {given!r}.")
    return 1e6 * megabytes


def _intact(cache: Path, key: str) -> Path | None:
    """An entry is named by its own checksum, since loading a damaged library can crash."""
    for library in cache.glob(f"{key}-*.*"):
        with suppress(OSError):  # another process may be trimming the cache
            if library.stem == f"{key}-{digest(library.read_bytes())}":
                return library
    return None


def _trim(cache: Path, limit: float, keep: Path) -> None:
    """Delete the libraries that were used longest ago. Files that are not ours are left alone."""
    libraries = []
    for path in cache.iterdir():
        with suppress(OSError):
            facts = path.stat()
            if _LIBRARY.fullmatch(path.name):
                libraries.append((path == keep, facts.st_mtime, facts.st_size, path))
            elif _LEFTOVER.fullmatch(path.name) and time.time() - facts.st_mtime > _ABANDONED:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
    total = 0
    for is_kept, _, size, path in sorted(libraries, reverse=True):
        if (total := total + size) > limit and not is_kept:
            with suppress(OSError):  # Windows keeps a library that a process has loaded
                path.unlink()
