"""How the pipeline tells its caller where it is."""

from __future__ import annotations

from collections.abc import Iterator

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
