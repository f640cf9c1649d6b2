"""The one runner: independent seeded tasks on an Executor, with progress and a cache to resume from."""

import functools
import hashlib
import os
import sys
import threading
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from bayes_lotox.errors import LotoxError, optional_import
from bayes_lotox.files import atomic_file

type Arrays = dict[str, np.ndarray]


def whole_number(name: str, value: object, least: int, most: int = 10**9) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise LotoxError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def resolve_seed(seed: int | None) -> int:
    """The seed, or a new one that the result records."""
    return (
        int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0, 2**63)
    )


@dataclass(frozen=True)
class Runner:
    workers: int | None = None  # threads; None is one for each core
    executor: Executor | None = None  # used in their place
    progress: bool = True  # bars, on a terminal only
    cache: str | os.PathLike[str] | None = None  # a folder for finished tasks

    @property
    def threads(self) -> int:
        if self.workers is not None:
            return whole_number("workers", self.workers, 1, 4096)
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    @property
    def shows_progress(self) -> bool:
        return self.progress and sys.stderr.isatty()

    def map[T](self, function: Callable[[Any], T], tasks: Sequence[Any], label: str) -> list[T]:
        """The results in the order of the tasks. The first failure stops the rest."""
        results: dict[int, T] = {}
        with self._finished(function, tasks, label) as finished:
            for index, result in finished:
                results[index] = result()
        return [results[index] for index in range(len(tasks))]

    def keep(
        self, function: Callable[[Any], Arrays], tasks: Sequence[Any], keys: Sequence[str], label: str
    ) -> list[Arrays | Exception]:
        """Like `map`, but a failure is that task's result, and finished tasks are cached under their keys.

        A key must spell out everything that the task's result depends on.
        """
        results: dict[int, Arrays | Exception] = {}
        paths = [self._cache_path(key) for key in keys]
        for index, path in enumerate(paths):
            if path is not None and (kept := _read_cached(path)) is not None:
                results[index] = kept
        pending = [index for index in range(len(tasks)) if index not in results]
        with self._finished(function, [tasks[index] for index in pending], label) as finished:
            for position, result in finished:
                index = pending[position]
                try:
                    arrays = results[index] = {name: np.asarray(value) for name, value in result().items()}
                except Exception as error:
                    results[index] = error
                    continue
                if (path := paths[index]) is not None:
                    with atomic_file(path) as temporary:
                        np.savez_compressed(temporary, allow_pickle=False, **arrays)
        return [results[index] for index in range(len(tasks))]

    def keep_all(
        self, function: Callable[[Any], Arrays], tasks: Sequence[Any], keys: Sequence[str], label: str
    ) -> list[Arrays]:
        """Like `keep`, where no task may fail. The others are still cached."""
        results = []
        for result in self.keep(function, tasks, keys, label):
            if isinstance(result, Exception):
                raise result
            results.append(result)
        return results

    def _cache_path(self, key: str) -> Path | None:
        if self.cache is None:
            return None
        return Path(self.cache) / f"{hashlib.sha256((_code_digest() + key).encode()).hexdigest()}.npz"

    @contextmanager
    def _finished[T](
        self, function: Callable[[Any], T], tasks: Sequence[Any], label: str
    ) -> Iterator[Iterator[tuple[int, Callable[[], T]]]]:
        """Each task's position and a call that gives its result, as tasks finish."""
        with ExitStack() as stack:
            finished: Iterator[tuple[int, Callable[[], T]]]
            if self.executor is None and min(self.threads, len(tasks)) <= 1:
                finished = ((index, functools.partial(function, task)) for index, task in enumerate(tasks))
            else:
                executor = self.executor or stack.enter_context(ThreadPoolExecutor(self.threads))
                futures = {executor.submit(function, task): index for index, task in enumerate(tasks)}
                stack.callback(lambda: [future.cancel() for future in futures])
                finished = ((futures[future], future.result) for future in as_completed(futures))
            if self.shows_progress and len(tasks) > 1:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                finished = iter(bar.track(finished, total=len(tasks), description=label))
            yield finished


SERIAL = Runner(workers=1, progress=False)  # for work inside a task


_blas_libraries, _blas_lock = functools.cache(ThreadpoolController), threading.RLock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """For small matrices. BLAS's own threads spin for a while after a call, on the cores that tasks need."""
    with _blas_lock, _blas_libraries().limit(limits=1, user_api="blas"):  # the limit is global
        yield


def _read_cached(path: Path) -> Arrays | None:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None  # absent or damaged: the task runs again


@functools.cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at `address`; None without an address."""
    if address is None:
        yield None
        return
    distributed = optional_import("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LotoxError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from error
    with client:
        yield client.get_executor(pure=False)
