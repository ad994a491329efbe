"""The thread pool that runs kernels, and the `Context` that carries it, the seed and the observer through a run.

Work is split into chunks that do not depend on the number of threads, and BLAS is limited to one thread, so results are
identical on any number of cores. Chunks are short, so that Ctrl-C takes effect between them. No pool outlives a call,
because a forked child would wait for its threads for ever.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
#: The pipeline's stages in their order. A run skips those that its options leave out.
STAGES = ("preparing", "neighbours", "landmarks", "affinities", "start", "layout", "placement", "refinement")
_MIN_EVEN_CHUNK = 64
_VALUES_PER_COPY = 2**18


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (scipy has a BLAS of its own, which is found only once it is loaded)

    return ThreadpoolController().select(user_api="blas")


class _SharedBlasLimit:
    """Holds BLAS to one thread from the first of some overlapping calls until the last has ended.

    Where the limit applies to the whole process, threadpoolctl lets only the thread that set it lift it, and the first
    caller may be gone by then. So the limit has a thread of its own.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._owner = ThreadPoolExecutor(1, thread_name_prefix="scml")
                self._owner.submit(lambda: self._limit.enter_context(_blas_libraries().limit(limits=1))).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._owner.submit(self._limit.close)
                self._owner.shutdown()


_shared_blas_limit = _SharedBlasLimit()


class Workers:
    """A context in which chunks of work run on `n_jobs` threads, the calling one included.

    -1 uses all cores, and -2 all but one. The creating thread calls `heartbeat` after each chunk that it has run.
    """

    def __init__(self, n_jobs: int = -1, heartbeat: Callable[[], None] = lambda: None) -> None:
        cores = joblib.cpu_count()  # heeds the process's affinity and a container's CPU quota
        self.n_threads = min(n_jobs, 4 * cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)
        self._heartbeat, self._owner = heartbeat, threading.get_ident()

    def __enter__(self) -> Self:
        limit_own_blas = partial(_blas_libraries().limit, limits=1)  # MKL and OpenMP have a limit for each thread
        self._pool = ThreadPoolExecutor(max(self.n_threads - 1, 1), "scml", initializer=limit_own_blas)
        with ExitStack() as limits:
            limits.enter_context(_shared_blas_limit)
            limits.enter_context(limit_own_blas())
            self._limits = limits.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._limits:
            self._pool.shutdown(wait=kind is None, cancel_futures=True)

    def run(self, tasks: list[Callable[[], T]]) -> list[T]:
        """Call every task, and return the results in the tasks' order."""
        results: list[Any] = [None] * len(tasks)
        waiting = list(enumerate(tasks))[::-1]

        def drain() -> None:
            try:
                while waiting:
                    try:
                        position, task = waiting.pop()
                    except IndexError:  # another thread took the last one
                        return
                    results[position] = task()
                    if threading.get_ident() == self._owner:
                        self._heartbeat()
            finally:
                waiting.clear()  # after an error or Ctrl-C the other threads stop too

        helpers = [self._pool.submit(drain) for _ in range(min(self.n_threads, len(tasks)) - 1)]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results

    def start(self, task: Callable[[], T]) -> Callable[[], T]:
        """Run `task` in the background, and return a function that waits for its result."""
        if self.n_threads > 1:
            return self._pool.submit(task).result
        result = task()
        return lambda: result

    def take(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return ``table[rows]``, copied in parallel."""
        taken = np.empty((len(rows), *table.shape[1:]), table.dtype)

        def copy(start: int, stop: int) -> None:
            table.take(rows[start:stop], axis=0, out=taken[start:stop], mode="wrap")  # the default mode would buffer

        self.map(copy, len(rows), _VALUES_PER_COPY * len(rows) / max(taken.size, 1))
        return taken

    def map(self, function: Callable[[int, int], T], n_items: int, chunk: float) -> list[T]:
        """Call ``function(start, stop)`` on consecutive ranges of at most `chunk` items."""
        return self.run(chunked(function, n_items, chunk))


def chunked(function: Callable[[int, int], T], n_items: int, chunk: float) -> list[Callable[[], T]]:
    """Split ``function(start, stop)`` into tasks for `Workers.run`."""
    chunk = max(int(chunk), 1)
    return [partial(function, start, min(start + chunk, n_items)) for start in range(0, n_items, chunk)]


def even_chunk(n_items: int, max_size: float) -> int:
    """Return a chunk size of at most `max_size` that spreads the items evenly over a multiple of four chunks."""
    n_chunks = 4 * int(np.ceil(n_items / max(max_size, 1) / 4))
    return max(-(-n_items // max(n_chunks, 1)), min(int(max_size), _MIN_EVEN_CHUNK), 1)


class Observer:
    """Receives progress reports, always on the calling thread. This base class ignores them."""

    def begin(self, stage: str) -> None:
        """Report that one of `STAGES` begins."""

    def advance(self, share: float) -> None:
        """Report the fraction of the current stage that is done."""

    def heartbeat(self) -> None:
        """Report that the run is still working, so that a display can refresh."""

    def epochs(self, n_epochs: int) -> Iterator[int]:
        """Yield the epoch numbers, and report progress after each."""
        for epoch in range(n_epochs):
            yield epoch
            self.advance((epoch + 1) / n_epochs)


@dataclass(frozen=True)
class Context:
    """The seed, the threads and the progress observer that every stage of a run receives."""

    seed: int
    workers: Workers
    observer: Observer

    def begin(self, stage: str) -> None:
        """Report that one of `STAGES` begins."""
        self.observer.begin(stage)

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a separate random stream for each purpose, so that one stage cannot affect the draws of another."""
        return np.random.default_rng([self.seed, *purpose.encode()])
