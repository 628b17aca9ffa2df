"""Keeps one guest from taking the agent's thread for itself."""

import asyncio
import contextlib
import time
from collections.abc import Iterator

SHARE = 0.2  # of the thread's time, for parsing what one guest sends
BURST = 1.0  # seconds that a guest may run ahead of its share


class Ration:
    def __init__(self) -> None:
        self._paid_until = 0.0

    @contextlib.contextmanager
    def charging(self) -> Iterator[None]:
        began = time.thread_time()
        yield
        self._paid_until = max(self._paid_until, time.monotonic()) + (time.thread_time() - began) / SHARE

    async def wait(self) -> None:
        if (debt := self._paid_until - time.monotonic() - BURST) > 0:
            await asyncio.sleep(debt)
