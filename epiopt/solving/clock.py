"""The time limit and Ctrl-C, as one question: must the work stop?"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Clock:
    def __init__(self, limit: float | None = None, within: "Clock | None" = None) -> None:
        self.started, self.limit, self.within = time.monotonic(), limit, within
        self._interrupted = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def interrupted(self) -> bool:
        return self._interrupted or bool(self.within and self.within.interrupted)

    @property
    def remaining(self) -> float:
        own = float("inf") if self.limit is None else self.limit - self.seconds
        return max(min(own, self.within.remaining) if self.within else own, 0.0)

    def must_stop(self) -> bool:
        return self.interrupted or self.remaining == 0

    @contextmanager
    def catching_interrupts(self) -> Iterator["Clock"]:
        """A first Ctrl-C asks the work to stop and keep what it has. A second one aborts."""
        if threading.current_thread() is not threading.main_thread():
            yield self
            return

        def note(*_: Any) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self._interrupted = True

        earlier = signal.signal(signal.SIGINT, note)
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, earlier or signal.SIG_DFL)
