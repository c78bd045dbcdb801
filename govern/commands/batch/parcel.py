"""What a worker is sent: a study, with the data files that its model is known to read.

A worker that finds the same files in the same places uses those. Any other works on copies.
"""

import os
import tempfile
from collections.abc import Mapping
from contextlib import chdir, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...inputs.reading import Read, copy_under, noting_reads, reading_copies, snapshot
from ...loop.structure import Recent
from ...scenario.study import Study
from ...simulation.design import Design
from ...simulation.turns import own_turn
from .cases import CRASHED, INVALID, Row, design_of, run_case

_sites = Recent(4)


@dataclass(frozen=True, eq=False)
class Parcel:
    """`name` is new for each parcel. `folder` is the one from which relative paths count."""

    name: str
    study: Study
    read: Read
    folder: str

    def is_here(self) -> bool:
        model = self.study.model
        same = all(snapshot(path) == sent for path, sent in self.read.items())
        return same and os.path.isdir(self.folder) and (not model.files or model.is_in_its_folder())


class Outcome(NamedTuple):
    """`read` holds no file's data. `sent` counts the parcel's files; None if the worker died."""

    row: Row
    read: Read
    sent: int | None

    @property
    def may_lack_a_file(self) -> bool:
        return self.row["status"] in (INVALID, CRASHED)


def run_parcel(parcel: Parcel, settings: Mapping[str, Any]) -> Outcome:
    with own_turn():
        site: _Site = _sites.get(parcel.name, partial(_Site, parcel))
        outcome = site.run(settings)
        changed = any(parcel.read.get(path, found) != found for path, found in outcome.read.items())
        if (changed or outcome.may_lack_a_file) and not site.copies and not parcel.is_here():
            site.use_copies()
            return site.run(settings)
        return outcome


class _Site:
    """Where one worker finds a parcel's files."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel, self._study, self._folder = parcel, parcel.study, parcel.folder
        self._builds = Recent(4)
        self._places: dict[str, str] = {}  # of each file's copy
        self.copies: Path | None = None
        if not parcel.is_here():
            self.use_copies()

    def use_copies(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="govern-model-")
        self.copies = root = Path(self._scratch.name).resolve()
        parcel, model = self._parcel, self._parcel.study.model
        home = copy_under(root, model.folder)
        files = {copy_under(root, path): found.data for path, found in parcel.read.items()}
        for path, data in (files | {home / name: data for name, data in model.files}).items():
            if data is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
        self._places = {path: str(copy_under(root, path)) for path in parcel.read}
        self._folder, self._builds = str(copy_under(root, parcel.folder)), Recent(4)
        os.makedirs(self._folder, exist_ok=True)
        self._study = replace(
            parcel.study,
            model=replace(model, folder=str(home)),
            document=self._relocated(parcel.study.document),
        )

    def _relocated(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self._relocated(entry) for key, entry in value.items()}
        is_sent = isinstance(value, str) and os.path.normpath(value) in self._places
        return self._places[os.path.normpath(value)] if is_sent else value

    def _design(self, settings: Mapping[str, Any]) -> Design:
        with chdir(self._folder), reading_copies(self.copies) if self.copies else nullcontext():
            return design_of(self._study, self._relocated(settings), self._builds)

    def run(self, settings: Mapping[str, Any]) -> Outcome:
        read: Read = {}
        with noting_reads(read):
            row = run_case(self._design, settings)
        originals = {copy: path for path, copy in self._places.items()}
        digests = {originals.get(p, p): replace(found, data=None) for p, found in read.items()}
        return Outcome(row, digests, len(self._parcel.read))
