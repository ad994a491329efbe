"""One run of a pipeline, and how it tells its caller where it is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .threads import Workers

#: The pipeline's stages in their order. A run skips those that its options leave out.
STAGES = ("preparing", "neighbours", "landmarks", "affinities", "start", "layout", "placement", "refinement")


class Observer:
    """Hears of progress, always on the calling thread. This one ignores it."""

    def begin(self, stage: str) -> None:
        """Note that one of `STAGES` begins."""

    def advance(self, share: float) -> None:
        """Note that this share of the current stage is done."""

    def heartbeat(self) -> None:
        """Note that some work was done."""

    def epochs(self, n_epochs: int) -> Iterator[int]:
        """Count epochs, and advance with them."""
        for epoch in range(n_epochs):
            yield epoch
            self.advance((epoch + 1) / n_epochs)


@dataclass(frozen=True)
class Context:
    """What every stage of one embedding has at hand: random numbers, threads, and someone to report to."""

    seed: int
    workers: Workers
    observer: Observer

    def begin(self, stage: str) -> None:
        """Announce one of `STAGES`."""
        self.observer.begin(stage)

    def rng(self, purpose: str) -> np.random.Generator:
        """Give each purpose its own stream, so that a change in one stage leaves the others' draws alone."""
        return np.random.default_rng([self.seed, *purpose.encode()])
