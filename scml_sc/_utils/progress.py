"""A progress bar for runs that take a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from typing import Any, Self

from .._core.runtime import Observer
from . import log

_SECONDS_BEFORE_BAR = 3.0
_SECONDS_BETWEEN_UPDATES = 0.25
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


class ProgressBar(Observer):
    """Logs each stage at scanpy's debug level, and after a few seconds shows a bar in a terminal or notebook."""

    def __init__(self, title: str, stages: Sequence[str]) -> None:
        self._title, self._stages = title, stages
        self._bar: Any = None
        self._stage = stages[0]
        self._start_time = time.perf_counter()

    def __enter__(self) -> Self:
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")  # which shows stderr in red
        if not log.is_quiet() and (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
            # The plain bar needs no widgets, and tqdm's monitor thread would outlive the call.
            from tqdm import tqdm

            bar = type("Bar", (tqdm,), {"monitor_interval": 0})
            self._bar = bar(
                total=len(self._stages),
                file=sys.stdout if in_notebook else sys.stderr,
                delay=_SECONDS_BEFORE_BAR,
                mininterval=_SECONDS_BETWEEN_UPDATES,
                miniters=0,
                leave=False,
                bar_format=_BAR_FORMAT,
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def begin(self, stage: str) -> None:
        """Log the start of a stage, and show its name on the bar."""
        self._stage = stage
        log.debug(f"    {stage} (at {time.perf_counter() - self._start_time:.2f} s)")
        if self._bar is not None:
            self._bar.set_description_str(f"{self._title}, {stage}", refresh=False)
        self.advance(0)

    def advance(self, share: float) -> None:
        """Move the bar to `share` (0 to 1) of the current stage."""
        if self._bar is not None:
            self._bar.update(self._stages.index(self._stage) + share - self._bar.n)

    def heartbeat(self) -> None:
        if self._bar is not None:
            self._bar.update(0)
