"""What the stages of one run share: the seed, the threads and the progress reports."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .threads import Workers

#: The pipeline's stages in their order. A run skips those that its options leave out.
STAGES = ("preparing", "neighbours", "landmarks", "affinities", "start", "layout", "placement", "refinement")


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
