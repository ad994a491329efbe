"""The Dask cluster on which a large file is streamed."""

from __future__ import annotations

import argparse
import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .._core.runtime import Workers, resolve_jobs
from . import _memory
from ._console import say
from ._options import given, natural, refuse
from ._watch import Watch

if TYPE_CHECKING:
    from anndata import AnnData

FLAGS = ("scheduler", "workers")
_DEFAULT_TIMEOUT = 30.0
_CLOSING_SECONDS = 5.0
_LOOPBACK = "127.0.0.1"
_DASK_LOGGERS = ("distributed", "distributed.client", "tornado.application")
# A worker's memory is mostly imports and the reference. Spilling frees neither, and a pause would never end.
_LOCAL_SETTINGS = {"distributed.worker.memory.pause": False, "distributed.worker.memory.spill": False}


def add_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that say where blocks are worked on, and return their group."""
    group = parser.add_argument_group("streaming (.h5ad and .zarr; the default above a million cells)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=natural,
        metavar="N",
        help="processes to start here (default: one per core, or as many as the memory allows)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster, whose workers can read the input")
    group.add_argument(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="how long to wait for that cluster, at the start or when its workers are lost or paused (default: 30)",
    )
    return group


def has_dask() -> bool:
    """Whether the extra is installed."""
    return all(find_spec(name) is not None for name in ("dask", "distributed"))


def check_options(args: argparse.Namespace) -> None:
    """Refuse flags that cannot work."""
    if args.scheduler is None:
        refuse(args, ["timeout"], "there is no --scheduler.")
    if args.timeout is not None and not 0 < args.timeout < float("inf"):
        raise ValueError(f"--timeout must be a positive number of seconds, not {args.timeout:g}.")
    if args.workers == 0:
        raise ValueError("--workers must be at least 1.")
    if given(args, FLAGS) and not has_dask():
        raise ImportError("Streaming needs Dask. Install it with `pip install 'scml-sc[dask]'`.")


@contextmanager
def connected(args: argparse.Namespace, estimate: Callable[[], _memory.Demand]) -> Iterator[None]:
    """Let Dask compute on the named cluster, on a new local one, or in this process if memory is too short for that."""
    import dask

    with ExitStack() as stack:
        if args.scheduler is not None:
            seconds = args.timeout or _DEFAULT_TIMEOUT
            stack.enter_context(_quiet_dask(args))
            client = _connect(args.scheduler, seconds)
            stack.callback(_close, client)
            stack.enter_context(dask.config.set(scheduler=Watch(client, seconds, args.scheduler)))
            say(f"Streaming on the cluster at {args.scheduler}.")
        elif (plan := _memory.plan(estimate(), args.workers, _cores(args))).n_workers:
            stack.enter_context(_quiet_dask(args))
            client = stack.enter_context(_local_client(plan, args))
            stack.enter_context(dask.config.set(scheduler=Watch(client, _DEFAULT_TIMEOUT)))
            say(f"Streaming on {plan.n_workers} local worker(s){plan.reason and ': '}{plan.reason}.")
        else:
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=plan.n_threads))
            say(f"Streaming in this process, on {plan.n_threads} thread(s): {plan.reason}.")
        yield


def copying(args: argparse.Namespace, adata: AnnData) -> AbstractContextManager[object]:
    """Limit the blocks that are held at once while this process copies the input's matrices to the output."""
    import dask

    return dask.config.set(num_workers=_memory.copying_threads(adata, _cores(args)))


def _cores(args: argparse.Namespace) -> int:
    return Workers(resolve_jobs(-1 if args.n_jobs is None else args.n_jobs)).n_threads


@contextmanager
def _quiet_dask(args: argparse.Namespace) -> Iterator[None]:
    """Keep back the tracebacks that Dask logs for each broken connection, since the command reports the failure."""
    import distributed  # noqa: F401  (it sets its loggers' levels when it is imported)

    with ExitStack() as stack:
        for name in _DASK_LOGGERS if args.verbose < 2 else ():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


@contextmanager
def _local_client(plan: _memory.Plan, args: argparse.Namespace) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster, system

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        try:
            cluster = LocalCluster(
                n_workers=plan.n_workers,
                threads_per_worker=1,
                # Dask would lower the limit to what it takes for the machine's, which may be a mere reservation.
                memory_limit=plan.worker_limit if plan.worker_limit <= system.MEMORY_LIMIT else 0,
                host=_LOOPBACK,
                dashboard_address=None,
                # Without a dashboard the scheduler still serves its health over HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.WARNING if args.verbose > 1 else logging.CRITICAL,
            )
        except RuntimeError as error:
            raise ChildProcessError(
                f"The local workers did not start ({error}). If memory is short, lower --workers; -vv shows more."
            ) from error
        stack.callback(_shut_down, cluster)
        client = Client(cluster, set_as_default=False)
        stack.callback(_close, client)
        yield client


def _shut_down(cluster: Any) -> None:
    """Close a local cluster. A fault in doing so must hide neither the command's result nor its error."""
    from distributed import Status

    async def close_workers() -> None:
        workers = list(cluster.workers.values())
        await asyncio.gather(*(worker.close() for worker in workers), return_exceptions=True)
        for worker in workers:
            worker.status = Status.closed  # older Dask would wait for ever on one that raised

    with suppress(Exception):
        # Closing a worker that is just being restarted can raise, and Dask would then leave the scheduler running.
        cluster.sync(close_workers, callback_timeout=_DEFAULT_TIMEOUT)
        cluster.close(timeout=_DEFAULT_TIMEOUT)


def _close(client: Any) -> None:
    with suppress(Exception):  # a scheduler that is gone must neither hold up the command nor hide its result
        client.close(timeout=_CLOSING_SECONDS)


def _connect(address: str, seconds: float) -> Any:
    from distributed import Client
    from distributed.comm import connect

    async def greet() -> None:
        await (await connect(address, timeout=seconds)).close()

    try:
        # The client's own time-out does not cover a port that accepts the connection and then says nothing.
        asyncio.run(asyncio.wait_for(greet(), seconds))
        client = Client(address, timeout=seconds, set_as_default=False)
    except OSError as error:
        raise TimeoutError(
            f"The scheduler at {address} did not answer within {seconds:g} s (timed out). Check the address and that "
            "it is running, or raise --timeout."
        ) from error
    except ValueError as error:
        raise ValueError(f"--scheduler must be an address like tcp://HOST:PORT, not {address!r}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError as error:
        _close(client)
        raise TimeoutError(
            f"The scheduler at {address} had no worker within {seconds:g} s. Start some, or raise --timeout."
        ) from error
    return client
