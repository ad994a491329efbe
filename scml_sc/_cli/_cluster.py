"""The Dask cluster on which a large file is streamed."""

from __future__ import annotations

import argparse
import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from .._core.runtime import Workers, resolve_jobs
from ._console import say
from ._options import given, natural, refuse

FLAGS = ("scheduler", "workers")
_DEFAULT_TIMEOUT = 30.0
_LOOPBACK = "127.0.0.1"


def add_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that say where blocks are worked on, and return their group."""
    group = parser.add_argument_group("streaming (.h5ad and .zarr; the default above a million cells)")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=natural, metavar="N", help="processes to start here (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster, whose workers can read the input")
    group.add_argument("--timeout", type=float, metavar="SECONDS", help="how long to wait for it (default: 30)")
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
def connected(args: argparse.Namespace) -> Iterator[None]:
    """Make the named cluster, or a new local one, the active client. Only a local one is shut down afterwards."""
    from distributed import Client, LocalCluster

    if args.scheduler is not None:
        with _connect(args.scheduler, args.timeout or _DEFAULT_TIMEOUT):
            say(f"Streaming on the cluster at {args.scheduler}.")
            yield
        return
    n_workers = args.workers or Workers(resolve_jobs(-1 if args.n_jobs is None else args.n_jobs)).n_threads
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            # Without a dashboard the scheduler still serves its health over HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.WARNING if args.verbose > 1 else logging.CRITICAL,
        ) as cluster,
        Client(cluster),
    ):
        say(f"Streaming on {n_workers} local worker(s).")
        yield


def _connect(address: str, seconds: float) -> Any:
    from distributed import Client
    from distributed.comm import connect

    async def greet() -> None:
        await (await connect(address, timeout=seconds)).close()

    try:
        # The client's own time-out does not cover a port that accepts the connection and then says nothing.
        asyncio.run(asyncio.wait_for(greet(), seconds))
        client = Client(address, timeout=seconds)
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
        client.close()
        raise TimeoutError(
            f"The scheduler at {address} had no worker within {seconds:g} s. Start some, or raise --timeout."
        ) from error
    return client
