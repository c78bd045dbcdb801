"""Run cases in other processes: on this machine's cores, or on a Dask cluster."""

import copy
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from ...errors import InputError
from ...output.folder import writing
from ...output.results import versions
from .cases import CRASHED, failed_row
from .parcel import Outcome, Parcel, run_parcel

Case: TypeAlias = tuple[int, Mapping[str, Any]]
Job: TypeAlias = tuple[Parcel, Case]
MOST_WORKERS = 1024
_DIED = "Its worker died each time that it ran: out of memory, or a crash in the model's code."
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PATIENCE = 30  # seconds to wait for a cluster


class Pool(Protocol):
    is_remote: bool

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Case, Outcome]]:
        """The cases as they finish."""

    def close(self) -> None: ...


def open_pool(workers: int | None, scheduler: str | None, cases: int) -> Pool:
    if workers is not None and (scheduler or not 1 <= workers <= MOST_WORKERS):
        raise InputError(f"Give --workers from 1 to {MOST_WORKERS}, or --scheduler, but not both.")
    if scheduler:
        return _Cluster(scheduler)
    is_daemon = multiprocessing.current_process().daemon  # which may not start processes
    return _ThisProcess() if is_daemon else _Cores(workers, cases)


def _died() -> Outcome:
    return Outcome(failed_row(CRASHED, _DIED), {}, None)


class _ThisProcess:
    is_remote = False

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Case, Outcome]]:
        return ((case, run_parcel(parcel, case[1])) for parcel, case in jobs)

    def close(self) -> None:
        pass


class _Cores:
    is_remote = False

    def __init__(self, workers: int | None, cases: int) -> None:
        import loky

        self._count = max(1, min(workers or loky.cpu_count(), cases))
        self._pool: Any = None

    def _submit(self, parcel: Parcel, case: Case) -> Any:
        import loky

        if self._pool is None:
            threads = dict.fromkeys(_THREAD_COUNTS, "1")
            # Workers are killed at the end, so their temporary files are this process's to remove.
            self._scratch = tempfile.TemporaryDirectory(
                prefix="govern-", ignore_cleanup_errors=True
            )
            self._pool = loky.ProcessPoolExecutor(
                self._count,
                initializer=_start_worker,
                initargs=(os.getpid(), self._scratch.name),
                env=threads | {"TMPDIR": self._scratch.name},
            )
        if not parcel.read:
            return self._pool.submit(run_parcel, parcel, case[1])
        # Through a file, so that large data is sent to a worker once, and not with every case.
        if not (path := Path(self._scratch.name, parcel.name)).exists():
            with writing(self._scratch.name):
                path.write_bytes(pickle.dumps(parcel))
        return self._pool.submit(_run_stored, path, case[1])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None
            self._scratch.cleanup()

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Case, Outcome]]:
        from loky import BrokenProcessPool

        waiting = iter(jobs)
        running: dict[Any, Job] = {}
        while True:
            unsent = list(islice(waiting, 2 * self._count - len(running)))
            try:
                while unsent:
                    running[self._submit(*unsent[0])] = unsent[0]
                    unsent.pop(0)
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future)[1], outcome
            except BrokenProcessPool:
                # Any of these may have killed the worker, so each now runs alone.
                self.close()
                yield from ((job[1], self._alone(job)) for job in [*running.values(), *unsent])
                running.clear()

    def _alone(self, job: Job) -> Outcome:
        from loky import BrokenProcessPool

        for _ in range(2):
            try:
                return Outcome(*self._submit(*job).result())
            except BrokenProcessPool:
                self.close()
        return _died()


def _run_stored(path: Path, settings: Mapping[str, Any]) -> Outcome:
    return run_parcel(_stored(path), settings)


@lru_cache(maxsize=1)
def _stored(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _start_worker(parent: int, scratch: str) -> None:
    def leave_with_parent() -> None:
        wait_for_exit(parent)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    with suppress(OSError):  # on Windows a program with no console has neither
        os.dup2(2, 1)  # a model that prints must not spoil --json
    threading.Thread(target=leave_with_parent, daemon=True).start()


def wait_for_exit(parent: int, system: str = sys.platform) -> None:
    if system == "win32":  # where an orphan keeps the id of its parent
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        return
    while os.getppid() == parent:
        time.sleep(0.3)


class _Cluster:
    is_remote = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask. Install govern-toolkit's dask extra."
            ) from None
        self._address = address
        self._parcels: dict[str, Any] = {}
        try:
            self._client = Client(address, timeout=_PATIENCE // 3, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No scheduler answers at {address}. Check the address.") from error
        try:
            self._require_like_workers()
        except BaseException:
            self.close()
            raise

    def _require_like_workers(self) -> None:
        def installed() -> Any:  # sent by value, so that it runs where govern is missing
            from importlib import metadata

            found = {d.name: d.version for d in metadata.distributions()}
            return {name: found.get(name, "unknown") for name in ("govern-toolkit", "casadi")}

        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {self._address} has no workers. Start some."
            ) from None
        for worker, found in self._client.run(installed).items():
            if any(versions()[name] != version for name, version in found.items()):
                raise InputError(f"The worker {worker} has {found}. Install the client's versions.")

    def close(self) -> None:
        self._client.close()

    def _sent(self, parcel: Parcel) -> Any:
        """Data files go as a task of their own, so that each worker gets them once."""
        if not parcel.read:
            return parcel
        if parcel.name not in self._parcels:
            self._parcels = {parcel.name: self._client.submit(copy.copy, parcel, pure=False)}
        return self._parcels[parcel.name]

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Case, Outcome]]:
        from distributed import KilledWorker, as_completed

        waiting = iter(jobs)
        running: dict[Any, Case] = {}
        finished = as_completed(loop=self._client.loop)
        try:
            while True:
                if not running or len(running) % 8 == 0:
                    window = 8 + 3 * sum(self._client.nthreads().values())
                for parcel, case in islice(waiting, max(0, window - len(running))):
                    future = self._client.submit(
                        run_parcel, self._sent(parcel), case[1], pure=False
                    )
                    running[future] = case
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                try:
                    outcome = Outcome(*future.result())
                except KilledWorker:
                    outcome = _died()
                yield running.pop(future), outcome
        except (CancelledError, OSError) as error:
            raise InputError(
                f"The scheduler at {self._address} was lost. Run the same command to resume."
            ) from error
