"""Pressing Ctrl-C at a chosen stage of a run."""

import signal
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from scml_sc._utils import ProgressBar


@contextmanager
def stopped_by_ctrl_c(stage):
    """Send SIGINT at each heartbeat of `stage`, and require that the first one stops the block."""
    beats = []

    def heartbeat(self):
        if self._stage == stage:
            beats.append(stage)
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        with patch.object(ProgressBar, "heartbeat", heartbeat), pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
    assert beats == [stage]
