"""Hand cases to workers, and see that every case reads the same data files."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...inputs.reading import Read, noting_reads, snapshot
from ...scenario.study import Study
from .cases import Row
from .parcel import Outcome, Parcel
from .workers import Case, Pool, open_pool


class Dispatcher:
    """`read` is each file as it was when a case first read it. `note` is told of new ones."""

    def __init__(self, study: Study, pool: Pool, note: Callable[[Read], None]) -> None:
        self._study, self._pool, self._note = study, pool, note
        self.read: Read = {}
        self._learn(study._data_files)
        self._parcel: Parcel | None = None

    def run(self, cases: Iterable[Case]) -> Iterator[tuple[int, Row]]:
        """The rows of numbered cases, as they finish."""
        fresh, again = iter(cases), deque[Case]()

        def waiting() -> Iterator[tuple[Parcel, Case]]:
            while case := again.popleft() if again else next(fresh, None):
                if self._parcel is None and self._pool.is_remote:
                    self._learn(files_read(self._study, case[1]))
                self._parcel = self._parcel or self._packed()
                yield self._parcel, case

        while True:
            for case, outcome in self._pool.run(waiting()):
                if self._needs_more_files(case, outcome):
                    again.append(case)
                else:
                    yield case[0], outcome.row
            if not again:
                return

    def _needs_more_files(self, case: Case, outcome: Outcome) -> bool:
        if outcome.sent is None:
            return False
        lacks = outcome.may_lack_a_file
        if lacks and self._pool.is_remote:
            self._learn(files_read(self._study, case[1]))
        self._learn(outcome.read)
        changed = [path for path, found in outcome.read.items() if self.read[path] != found]
        if (changed or lacks) and outcome.sent < len(self.read):
            if self._parcel and len(self._parcel.read) < len(self.read):
                self._parcel = self._packed()
            return True
        for path in changed[:1]:
            raise InputError(
                f"{path}: The cases did not all find the same contents in it. Put it back as it "
                "was, on every worker, and run the same command again."
            )
        return False

    def _packed(self) -> Parcel:
        return Parcel(uuid.uuid4().hex, self._study, dict(self.read), os.getcwd())

    def _learn(self, read: Read) -> None:
        new = {path: found for path, found in read.items() if path not in self.read}
        for path, found in new.items():
            here = snapshot(path) if found.data is None else found
            self.read[path] = replace(found, data=here.data if here and here == found else None)
        if new:
            self._note({path: self.read[path] for path in new})


def files_read(study: Study, settings: Mapping[str, Any]) -> Read:
    """By one case, which is set up in this process."""
    read: Read = {}
    with noting_reads(read), suppress(Exception):  # its row will tell what is wrong
        case = study.changed(settings)
        _ = case.design if case.model.files else case.scenario
    return read


@contextmanager
def dispatching(
    study: Study,
    workers: int | None,
    scheduler: str | None,
    cases: int,
    note: Callable[[Read], None] = lambda read: None,
) -> Iterator[Dispatcher]:
    pool = open_pool(workers, scheduler, cases)
    try:
        yield Dispatcher(study, pool, note)
    finally:
        pool.close()
