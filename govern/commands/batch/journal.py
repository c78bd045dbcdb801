"""The rows of a sweep on disk, saved as they finish.

Each line is a CRC-32 in hex, a space, and JSON. The first line says what is being swept. A line
that is torn or damaged is passed over, so its case runs again.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout
from pydantic import ValidationError

from ...errors import InputError
from ...output.folder import own_folder, writing
from ...output.results import FORMAT, versions
from ...scenario.study import Study
from .cases import Row

_RESTART = "Choose another folder with --out, or discard its rows with --restart."


class Journal:
    def __init__(self, folder: Path, file: IO[bytes], study: Study, cases: int) -> None:
        self._folder, self._file = folder, file
        self._offsets = np.full(cases, -1, dtype=np.int64)
        self.other_versions = False
        file.seek(0)
        first = file.readline()
        if not first.endswith(b"\n"):
            file.truncate(0)
            self._append(_header(study))
            return
        self._require_same(_parsed(first), study)
        position = len(first)
        for line in file:
            if (entry := _parsed(line)) is not None:
                self._offsets[entry["case"]] = position
            position += len(line) * line.endswith(b"\n")
        file.truncate(position)

    def _require_same(self, stored: Any, study: Study) -> None:
        if stored is None:
            raise InputError(f"{self._folder}: The record of its sweep is damaged. {_RESTART}")
        if stored["format"] > FORMAT:
            raise InputError(
                f"{self._folder}: A later release began this sweep. Upgrade to resume."
            )
        now = _header(study)
        try:
            # Through today's schema, so that a key added since then takes its default.
            scenario = study.model.schema.model_validate(stored["scenario"] | {"model": "-"})
            same = scenario == study.scenario.model_copy(update={"model": "-"})
        except ValidationError:
            same = False
        if not same or stored["model"] != now["model"]:
            raise InputError(
                f"{self._folder}: It holds rows of another scenario, model or grid, which must not "
                f"be mixed with these. {_RESTART}"
            )
        self.other_versions = stored["versions"] != now["versions"]

    @property
    def missing(self) -> Any:
        return np.flatnonzero(self._offsets < 0)

    def add(self, case: int, row: Row) -> None:
        with writing(self._folder):
            self._offsets[case] = self._append({"case": case, **row})

    def _append(self, entry: Any) -> int:
        data = json.dumps(entry, allow_nan=False).encode()
        line, descriptor = b"%08x %s\n" % (zlib.crc32(data), data), self._file.fileno()
        position = os.fstat(descriptor).st_size
        while line:  # unbuffered, so that a full disk fails here and not on closing
            line = line[os.write(descriptor, line) :]
        os.fsync(descriptor)
        return position

    def __iter__(self) -> Iterator[tuple[int, Row]]:
        """Every row, in the order of the cases."""
        with open(self._file.name, "rb") as file:
            for case, offset in enumerate(self._offsets):
                file.seek(int(offset))
                yield case, _parsed(file.readline())


def _header(study: Study) -> dict[str, Any]:
    files = {name: hashlib.sha256(data).hexdigest() for name, data in study.model.files}
    return {
        "format": FORMAT,
        "model": files or study.model.name,
        "scenario": study.scenario.model_dump(mode="json", exclude_none=True),
        "versions": versions(),
    }


def _parsed(line: bytes) -> Any:
    checksum, _, data = line.removesuffix(b"\n").partition(b" ")
    whole = line.endswith(b"\n") and checksum == b"%08x" % zlib.crc32(data) and data
    return json.loads(data) if whole else None


@contextmanager
def open_journal(folder: Path, study: Study, cases: int, restart: bool) -> Iterator[Journal]:
    with writing(folder):
        own = own_folder(folder)
        lock = FileLock(own / "sweep.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{folder}: Another sweep is writing there. Wait for it.") from None
    try:
        with writing(folder):
            file = (own / "sweep.jsonl").open("a+b")
        with file:
            with writing(folder):
                if restart:
                    file.truncate(0)
                journal = Journal(folder, file, study, cases)
            yield journal
    finally:
        lock.release()
