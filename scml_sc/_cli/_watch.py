"""Computing on a Dask cluster without waiting for ever, as Dask itself does when no worker can go on."""

from __future__ import annotations

import asyncio
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, NoReturn

from ._console import complain

_POLL_SECONDS = 0.5
# A machine that vanishes closes no connection. But a sound one is silent too, while it imports this package.
_SILENT_SECONDS = 20.0
_SPARE_RESTARTS = 2
_LESS_MEMORY = "Lower --workers or --sample-size, or allow more memory."


class Watch:
    """A scheduler for `dask.compute` that hands the work to a client, and raises if it stands still for `patience`.

    `address` is that of the user's cluster, or None for the command's own.
    """

    def __init__(self, client: Any, patience: float, address: str | None = None) -> None:
        self._client, self._patience, self._address = client, patience, address
        #: For each worker ever seen, its last report by the scheduler's clock, and when that was new by ours.
        self._reports: dict[str, tuple[float, float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask hands its settings, and so this, to each worker that it restarts.
        return str, ("synchronous",)

    def __call__(self, graph: Any, keys: Any, **_: Any) -> Any:
        """Compute the keys of a graph."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if self._client.status != "running":
            raise self._scheduler_lost()
        try:
            return self._client.sync(self._gather, self._client.get(graph, keys, sync=False))
        except KilledWorker as error:
            raise self._workers_died() from error
        except (CancelledError, CommClosedError) as error:
            raise self._scheduler_lost() from error

    async def _gather(self, futures: Any) -> Any:
        from distributed import futures_of

        awaited = futures_of(futures)
        result = asyncio.ensure_future(self._client.gather(futures, asynchronous=True))
        alarm = asyncio.ensure_future(self._until_standstill(awaited))
        try:
            await asyncio.wait([result, alarm], return_when=asyncio.FIRST_COMPLETED)
            return (result if result.done() else alarm).result()
        finally:
            for task in (result, alarm):
                task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())  # or asyncio logs it
            alarm.cancel()
            if not result.done() and self._client.status == "running":
                # Cancelling `result` itself would orphan tasks of Dask's, which then print tracebacks.
                await self._client.cancel(awaited, asynchronous=True)

    async def _until_standstill(self, futures: list[Any]) -> NoReturn:
        since, n_done, was_lost = time.monotonic(), 0, False
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            workers = self._live(await self._workers())
            before, n_done = n_done, sum(future.done() for future in futures)
            if not workers and not was_lost and self._address:
                complain(
                    f"warning: The cluster at {self._address} has lost all its workers. "
                    f"Waiting up to {self._patience:g} s for one."
                )
            was_lost = not workers
            if n_done > before or (workers and (n_done == len(futures) or not _are_stuck(workers))):
                since = time.monotonic()
            elif time.monotonic() - since > self._patience:
                raise self._workers_paused() if workers else self._workers_lost()

    async def _workers(self) -> dict[str, dict[str, Any]]:
        deadline = time.monotonic() + _SILENT_SECONDS + self._patience
        # Our own scheduler can only be busy.
        while self._client.status == "running" and (self._address is None or time.monotonic() < deadline):
            with suppress(OSError):
                async with asyncio.timeout(self._patience):
                    return (await self._client.scheduler.identity())["workers"]
            await asyncio.sleep(_POLL_SECONDS)
        raise self._scheduler_lost()

    def _live(self, workers: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
        now = time.monotonic()
        for name, worker in workers.items():
            if name not in self._reports or self._reports[name][0] != worker["last_seen"]:
                self._reports[name] = worker["last_seen"], now
        if self._address:
            return [worker for name, worker in workers.items() if now - self._reports[name][1] < _SILENT_SECONDS]
        # Dask counts deaths for each block, so workers that each manage a few blocks could go on dying for hours.
        if len(self._reports) > 2 * len(self._client.cluster.workers) + _SPARE_RESTARTS:
            raise self._workers_died()
        return list(workers.values())

    def _scheduler_lost(self) -> Exception:
        if self._address is None:
            return ConnectionError("The local cluster stopped before the work was done.")
        return ConnectionError(
            f"Lost the scheduler at {self._address}: it closed the connection, dropped the work, or stopped "
            "answering. Check that it is running, or raise --timeout."
        )

    def _workers_lost(self) -> Exception:
        if self._address is None:
            return ChildProcessError(f"All local workers died for good, probably for lack of memory. {_LESS_MEMORY}")
        return TimeoutError(
            f"The cluster at {self._address} lost all its workers, and none came back within {self._patience:g} s. "
            "Start some and run again, or raise --timeout."
        )

    def _workers_died(self) -> Exception:
        if self._address is None:
            return ChildProcessError(f"Local workers died again and again, probably for lack of memory. {_LESS_MEMORY}")
        return ChildProcessError(
            f"Several workers of the cluster at {self._address} died on the same block, probably for lack of memory. "
            "See their logs, and give each more memory or fewer threads."
        )

    def _workers_paused(self) -> Exception:
        remedy = "Give each more memory or fewer threads." if self._address else _LESS_MEMORY
        return MemoryError(f"Workers paused at their limit, and nothing has run for {self._patience:g} s. {remedy}")


def _are_stuck(workers: list[dict[str, Any]]) -> bool:
    """Whether some have paused for lack of memory, which keeps their blocks from the others, and none is at work."""
    is_paused = any(worker["status"] == "paused" for worker in workers)
    return is_paused and not any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers)
