"""The thread on which the overlay talks to the kernel."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Worker:
    """Netlink does its work inside `send`, so even pyroute2's async API would block the event loop.

    A single thread keeps changes in order even when their caller is cancelled, and a move never queues
    behind the file work in the loop's shared pool.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "overlay")

    async def run(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *args, **kwargs))
