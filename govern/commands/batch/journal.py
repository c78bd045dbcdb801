"""The rows of a sweep on disk, saved as they finish.

Each line is a CRC-32 in hex, a space, and JSON. The first line says what is being swept. A line
that is torn or damaged is passed over, so its case runs again. Other lines give the digests of the
data files that the model has read, each before the first row that depends on it.

A model that corrects its verdicts or changes a default exports an `upgrade`. A sweep that began
under an earlier revision then keeps only the rows that are still right.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from filelock import FileLock, Timeout
from pydantic import ValidationError

from ...errors import InputError
from ...inputs.reading import Read, snapshot
from ...output.folder import own_folder, own_path, writing
from ...output.results import FORMAT, versions
from ...scenario.study import Study
from .cases import INVALID, Row
from .plan import Plan

_JOURNAL = "sweep.jsonl"
_RESTART = "Choose another folder with --out, or discard its rows with --restart."


class Upgrade(Protocol):
    revision: int

    def continues(self, revision: int, stored: Any, scenario: Any) -> bool:
        """Whether that earlier revision would have recorded `scenario` as `stored`."""

    def corrects(self, revision: int, scenario: Any, row: Mapping[str, Any]) -> bool:
        """Whether the row that it flew for this case's scenario may be wrong."""


class Journal:
    def __init__(self, folder: Path, file: IO[bytes], study: Study, cases: int) -> None:
        self._folder, self._file = folder, file
        self._offsets = np.full(cases, -1, dtype=np.int64)
        self.other_versions = False
        self.corrected = 0  # rows of an earlier revision that were dropped
        self.unwatched = False  # whether a release that noted no data files saved some rows
        self.read: Read = {}
        self._model = study.model
        file.seek(0)
        first = file.readline()
        if not first.endswith(b"\n"):
            file.truncate(0)
            self._append(_header(study))
            return
        self._require_same(header := _parsed(first), study)
        position, watched = len(first), header.get("notes_files", False)
        for line in file:
            entry = _parsed(line) or {}
            if "files" in entry:
                self._require_unchanged(entry["files"])
            elif entry and (watched or not _lost_its_file(entry)):
                self._offsets[entry["case"]] = position
                self.unwatched |= not watched
            position += len(line) * line.endswith(b"\n")
        file.truncate(position)

    def _require_unchanged(self, files: list[list[str]]) -> None:
        for base, name, digest in files:
            path = os.path.abspath(Path(self._model.folder if base == "model" else "", name))
            if not (found := snapshot(path)) or found.digest != digest:
                raise self._changed(path)
            self.read[path] = replace(found, by_relative_path=base == "here")

    def _changed(self, path: str) -> InputError:
        return InputError(
            f"{self._folder}: Its rows were made with {path}, which has since changed or gone. Put "
            f"that back to resume. Or {_RESTART[0].lower()}{_RESTART[1:]}"
        )

    def note(self, read: Read) -> None:
        """Record data files as the model finds them, so that a project may move as a whole."""
        files = []
        for path, found in read.items():
            if self.read.get(path, found) != found:
                raise self._changed(path)
            if path not in self.read:
                self.read[path], name = found, self._model.name_of(path, found)
                if found.by_relative_path:
                    files.append(["here", os.path.relpath(path), found.digest])
                else:
                    files.append(["model" if name else "absolute", name or path, found.digest])
        if files:
            with writing(self._folder):
                self._append({"files": files})

    def _require_same(self, stored: Any, study: Study) -> None:
        if stored is None:
            raise InputError(f"{self._folder}: The record of its sweep is damaged. {_RESTART}")
        if stored["format"] > FORMAT or _revision(stored) > _header(study)["revision"]:
            raise InputError(
                f"{self._folder}: A later release began this sweep. Upgrade to resume."
            )
        now = _header(study)
        same = _stored_scenario(stored, study) == study.scenario.model_copy(update={"model": "-"})
        if not same or stored["model"] != now["model"] or _revision(stored) != now["revision"]:
            raise InputError(
                f"{self._folder}: It holds rows of another scenario, model or grid, which must not "
                f"be mixed with these. {_RESTART}"
            )
        self.other_versions = stored["versions"] != now["versions"]
        self.corrected = stored.get("corrected", 0)

    @property
    def missing(self) -> Any:
        return np.flatnonzero(self._offsets < 0)

    def add(self, case: int, row: Row) -> None:
        with writing(self._folder):
            self._offsets[case] = self._append({"case": case, **row})

    def _append(self, entry: Any) -> int:
        line, descriptor = _line(entry), self._file.fileno()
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
        "revision": upgrade.revision if (upgrade := _upgrade_of(study)) else 0,
        "scenario": study.scenario.model_dump(mode="json", exclude_none=True),
        "versions": versions(),
        "notes_files": True,
    }


def _lost_its_file(row: Row) -> bool:
    """An earlier release looked for the files beside a model in a folder that it had deleted."""
    return not row["metrics"] and "govern-model-" in row["reason"]


def _upgrade_of(study: Study) -> Upgrade | None:
    # A user's file that has changed is another model, so only a bundled one can be upgraded.
    return None if study.model.files else getattr(study.model.module, "upgrade", None)


def _revision(header: Mapping[str, Any]) -> int:
    return int(header.get("revision", 0))


def _stored_scenario(header: Mapping[str, Any], study: Study) -> Any:
    """Through today's schema, so that a key added since then takes its default."""
    try:
        first = {"defaults_revision": 1} if study.model.files else {}
        return study.model.schema.model_validate(first | header["scenario"] | {"model": "-"})
    except ValidationError:
        return None


def as_begun(study: Study, folder: Path) -> Study:
    """A user's model goes on with the defaults with which its sweep in this folder began."""
    with suppress(OSError), own_path(folder, _JOURNAL).open("rb") as file:
        header = _parsed(file.readline())
        if header and study.model.files and "defaults_revision" not in study.document:
            revision = header.get("scenario", {}).get("defaults_revision", 1)
            return study.changed({"defaults_revision": revision}) if revision == 1 else study
    return study


def _bring_up_to_date(path: Path, study: Study, plan: Plan) -> None:
    """Replace an earlier revision's journal of this sweep by one without the corrected rows."""
    upgrade, now = _upgrade_of(study), _header(study)
    if upgrade is None or not path.is_file():
        return
    with path.open("rb") as file:
        old = _parsed(file.readline())
        if old is None or old["format"] > FORMAT or _revision(old) >= upgrade.revision:
            return
        stored = _stored_scenario(old, study) if old["model"] == now["model"] else None
        if stored is None or not upgrade.continues(_revision(old), stored, study.scenario):
            return
        entries = [entry for line in file if (entry := _parsed(line)) is not None]
    rows, files = ([entry for entry in entries if key in entry] for key in ("case", "files"))
    kept = [row for row in rows if not _corrected(upgrade, _revision(old), study, plan, row)]
    header = now | {"corrected": len(rows) - len(kept)}
    header["versions"] = old["versions"] if kept else now["versions"]
    with (fresh := path.with_suffix(".new")).open("wb") as file:
        file.writelines(map(_line, [header, *files, *kept]))
        file.flush()
        os.fsync(file.fileno())
    fresh.replace(path)


def _corrected(upgrade: Upgrade, revision: int, study: Study, plan: Plan, row: Row) -> bool:
    try:
        case = study.changed(plan.settings(row["case"]))
        if row["metrics"]:
            return upgrade.corrects(revision, case.scenario, row)
        case.design  # noqa: B018  (is it still refused?)
    except InputError:
        return bool(row["metrics"])
    except Exception:  # a row that cannot be judged is flown, which tells what is wrong
        return True
    return bool(row["status"] == INVALID)


def _line(entry: Any) -> bytes:
    data = json.dumps(entry, allow_nan=False).encode()
    return b"%08x %s\n" % (zlib.crc32(data), data)


def _parsed(line: bytes) -> Any:
    checksum, _, data = line.removesuffix(b"\n").partition(b" ")
    whole = line.endswith(b"\n") and checksum == b"%08x" % zlib.crc32(data) and data
    return json.loads(data) if whole else None


@contextmanager
def open_journal(folder: Path, study: Study, plan: Plan, restart: bool) -> Iterator[Journal]:
    with writing(folder):
        own = own_folder(folder)
        lock = FileLock(own / "sweep.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{folder}: Another sweep is writing there. Wait for it.") from None
    try:
        with writing(folder):
            if not restart:
                _bring_up_to_date(own / _JOURNAL, study, plan)
            file = (own / _JOURNAL).open("a+b")
        with file:
            with writing(folder):
                if restart:
                    file.truncate(0)
                journal = Journal(folder, file, study, len(plan))
            yield journal
    finally:
        lock.release()
