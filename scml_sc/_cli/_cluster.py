"""The Dask cluster on which a large file is streamed. Dask is optional, so it is imported only where it is used."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any, NoReturn

from anndata import AnnData

from .._core.runtime import Workers, resolve_jobs
from .._utils import log
from . import _memory
from ._arguments import given, refuse
from ._console import print_error

FLAGS = ("scheduler", "workers")
_DEFAULT_TIMEOUT, _CLOSE_TIMEOUT, _POLL_SECONDS = 30.0, 5.0, 0.5
# A machine that vanishes closes no connection. But a working one is silent too, while it imports this package.
_SILENT_SECONDS = 20.0
_SPARE_RESTARTS = 2
# A worker's memory is mostly imports and the reference. Spilling frees neither, and a pause would never end.
_LOCAL_SETTINGS = {"distributed.worker.memory.pause": False, "distributed.worker.memory.spill": False}


def has_dask() -> bool:
    """Return True if the extra ``dask`` is installed."""
    return all(find_spec(name) is not None for name in ("dask", "distributed"))


def check_flags(args: Namespace) -> None:
    """Raise if the streaming flags cannot work."""
    if args.scheduler is None:
        refuse(args, ["timeout"], "there is no --scheduler.")
    if args.timeout is not None and not 0 < args.timeout < math.inf:
        raise ValueError(f"--timeout must be a positive number of seconds, not {args.timeout:g}.")
    if args.workers == 0:
        raise ValueError("--workers must be at least 1.")
    if given(args, FLAGS) and not has_dask():
        raise ImportError("Streaming needs Dask. Install it with `pip install 'scml-sc[dask]'`.")


@contextmanager
def computing(args: Namespace, estimate: Callable[[], _memory.Estimate]) -> Iterator[None]:
    """Let Dask compute on the user's cluster, on a new local one, or in this process if memory is short."""
    import dask
    import distributed  # noqa: F401  (it sets the levels of its loggers when it is imported)

    timeout = args.timeout or _DEFAULT_TIMEOUT
    with ExitStack() as stack:
        if args.verbose < 2:  # Dask logs a traceback for each broken connection, but the command reports the failure
            for logger in map(logging.getLogger, ["distributed", "distributed.client", "tornado.application"]):
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        if args.scheduler is not None:
            client = _connect(args.scheduler, timeout, stack)
            stack.enter_context(dask.config.set(scheduler=_Watchdog(client, timeout, args.scheduler)))
            log.notify(f"Streaming on the cluster at {args.scheduler}.")
        elif (plan := _memory.plan(estimate(), args.workers, _n_cores(args))).n_workers:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            client = _start_local_cluster(plan, args.verbose, stack)
            stack.enter_context(dask.config.set(scheduler=_Watchdog(client, timeout)))
            log.notify(f"Streaming on {plan.n_workers} local worker(s){': ' if plan.reason else ''}{plan.reason}.")
        else:
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=plan.n_threads))
            log.notify(f"Streaming in this process, on {plan.n_threads} thread(s): {plan.reason}.")
        yield


def copying(args: Namespace, adata: AnnData) -> AbstractContextManager[object]:
    """Limit the number of blocks in memory while this process copies the input's matrices to the output."""
    import dask

    return dask.config.set(num_workers=_memory.copying_threads(adata, _n_cores(args)))


def _n_cores(args: Namespace) -> int:
    return Workers(resolve_jobs(-1 if args.n_jobs is None else args.n_jobs)).n_threads


def _connect(address: str, timeout: float, stack: ExitStack) -> Any:
    """Return a client of the user's cluster, which `stack` closes."""
    from distributed import Client
    from distributed.comm import connect

    async def handshake() -> None:
        await (await connect(address, timeout=timeout)).close()

    try:
        # The client's own timeout does not cover a port that accepts the connection and then sends nothing.
        asyncio.run(asyncio.wait_for(handshake(), timeout))
        client = Client(address, timeout=timeout, set_as_default=False)
    except OSError as error:
        raise TimeoutError(f"The scheduler at {address} did not answer within {timeout:g} s. Is it running?") from error
    except ValueError as error:
        raise ValueError(f"--scheduler must be an address like tcp://HOST:PORT, not {address!r}: {error}") from error
    stack.callback(_close_client, client)
    try:
        client.wait_for_workers(1, timeout=timeout)
    except TimeoutError as error:
        raise TimeoutError(f"The scheduler at {address} had no worker within {timeout:g} s. Start one.") from error
    return client


def _start_local_cluster(plan: _memory.Plan, verbose: int, stack: ExitStack) -> Any:
    """Return a client of a new cluster. `stack` closes both."""
    from distributed import Client, LocalCluster

    try:
        cluster = LocalCluster(
            n_workers=plan.n_workers,
            threads_per_worker=1,
            memory_limit=plan.worker_limit,
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard the scheduler still serves its health over HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.WARNING if verbose > 1 else logging.CRITICAL,
        )
    except RuntimeError as error:
        raise ChildProcessError(f"The local workers did not start ({error}). Try fewer --workers.") from error
    stack.callback(_close_cluster, cluster)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close_client, client)
    return client


def _close_client(client: Any) -> None:
    with suppress(Exception):  # a lost scheduler must neither delay the command nor hide its result
        client.close(timeout=_CLOSE_TIMEOUT)


def _close_cluster(cluster: Any) -> None:
    from distributed import Status

    async def close_workers() -> None:
        workers = list(cluster.workers.values())
        await asyncio.gather(*(worker.close() for worker in workers), return_exceptions=True)
        for worker in workers:
            worker.status = Status.closed  # older Dask would wait for ever for one that raised

    with suppress(Exception):  # a failure here must hide neither the command's result nor its error
        # Closing a worker that is just being restarted can raise, and Dask would then leave the scheduler running.
        cluster.sync(close_workers, callback_timeout=_DEFAULT_TIMEOUT)
        cluster.close(timeout=_DEFAULT_TIMEOUT)


class _Watchdog:
    """A scheduler for `dask.compute` that runs on a client, and raises if no worker can work for `timeout` seconds.

    Dask itself would wait for ever. Its ``no-workers-timeout`` and ``worker-ttl`` are settings of the scheduler, which
    a client cannot set on the user's cluster. `address` is that cluster's, or None for a local one.
    """

    def __init__(self, client: Any, timeout: float, address: str | None = None) -> None:
        self._client, self._timeout, self._address = client, timeout, address
        #: For each worker ever seen, its last heartbeat by the scheduler's clock, and when we first saw that, by ours.
        self._heartbeats: dict[str, tuple[float, float]] = {}
        self._name = f"the cluster at {address}" if address else "the local cluster"
        self._remedy = "Give each worker more memory." if address else "Lower --workers."
        self._scheduler_lost = f"Lost the scheduler of {self._name} before the work was done. Is it still running?"
        self._workers_died = f"Workers of {self._name} died repeatedly, probably for lack of memory. {self._remedy}"

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask pickles its settings, which include this object, for each worker that it restarts.
        return str, ("synchronous",)

    def __call__(self, graph: Any, keys: Any, **_: Any) -> Any:
        """Compute the keys of a graph."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if self._client.status != "running":
            raise ConnectionError(self._scheduler_lost)
        try:
            return self._client.sync(self._gather, self._client.get(graph, keys, sync=False))
        except KilledWorker as error:
            raise ChildProcessError(self._workers_died) from error
        except (CancelledError, CommClosedError) as error:
            raise ConnectionError(self._scheduler_lost) from error

    async def _gather(self, futures: Any) -> Any:
        from distributed import futures_of

        result = asyncio.ensure_future(self._client.gather(futures, asynchronous=True))
        watch = asyncio.ensure_future(self._raise_on_stall(futures_of(futures)))
        try:
            await asyncio.wait([result, watch], return_when=asyncio.FIRST_COMPLETED)
            return (result if result.done() else watch).result()
        finally:
            for task in (result, watch):  # asyncio logs an exception that nobody has retrieved
                task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
            watch.cancel()
            if not result.done() and self._client.status == "running":
                # Cancelling `result` itself would orphan tasks of Dask's, which then print tracebacks.
                await self._client.cancel(futures_of(futures), asynchronous=True)

    async def _raise_on_stall(self, futures: list[Any]) -> NoReturn:
        last_progress, n_done, had_workers = time.monotonic(), 0, True
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            workers = self._responsive(await self._fetch_workers())
            n_done_before, n_done = n_done, sum(future.done() for future in futures)
            if had_workers and not workers and self._address:
                print_error(f"warning: Lost all workers of {self._name}. Waiting up to {self._timeout:g} s for one.")
            had_workers = bool(workers)
            # A paused worker keeps its blocks from the others.
            is_any_busy = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers)
            are_paused = not is_any_busy and any(worker["status"] == "paused" for worker in workers)
            if n_done > n_done_before or (workers and (n_done == len(futures) or not are_paused)):
                last_progress = time.monotonic()
            elif time.monotonic() - last_progress > self._timeout:
                break
        if workers:
            raise MemoryError(f"Workers have been paused at their limit for {self._timeout:g} s. {self._remedy}")
        cause = f"Lost all workers of {self._name}, and none came back within {self._timeout:g} s."
        if self._address:
            raise TimeoutError(f"{cause} Start some, and run the command again.")
        raise ChildProcessError(f"{cause} They probably ran out of memory. {self._remedy}")

    async def _fetch_workers(self) -> dict[str, dict[str, Any]]:
        # A local scheduler runs in this process, so it can be busy but not lost.
        deadline = time.monotonic() + _SILENT_SECONDS + self._timeout if self._address else math.inf
        while self._client.status == "running" and time.monotonic() < deadline:
            with suppress(OSError):
                async with asyncio.timeout(self._timeout):
                    return (await self._client.scheduler.identity())["workers"]
            await asyncio.sleep(_POLL_SECONDS)
        raise ConnectionError(self._scheduler_lost)

    def _responsive(self, workers: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
        now = time.monotonic()
        for name, worker in workers.items():
            if name not in self._heartbeats or self._heartbeats[name][0] != worker["last_seen"]:
                self._heartbeats[name] = worker["last_seen"], now
        if self._address:
            return [worker for name, worker in workers.items() if now - self._heartbeats[name][1] < _SILENT_SECONDS]
        # Dask counts deaths per block, so workers that each finish a few blocks could go on dying for hours.
        if len(self._heartbeats) > 2 * len(self._client.cluster.workers) + _SPARE_RESTARTS:
            raise ChildProcessError(self._workers_died)
        return list(workers.values())
