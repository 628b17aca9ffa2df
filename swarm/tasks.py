"""Patterns of concurrency that asyncio lacks."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Returns once they have ended, whatever they end with."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def first_of(*contenders: Coroutine[Any, Any, T]) -> T:
    """The result or error of whichever ends first; on a tie, the earlier argument's.

    The others are cancelled, and have ended by the time this returns.
    """
    tasks = [asyncio.create_task(contender) for contender in contenders]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task in done).result()
    finally:
        await cancel(*tasks)


async def uninterrupted(work: Coroutine[Any, Any, T]) -> T:
    """Puts cancellation off until `work` has ended, so that clean-up cannot run beside it.

    A thread, in particular, goes on after the task that waits for it is cancelled.
    """
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        task.exception()
        raise


class Beacon:
    """Wakes all who are waiting. Unlike an Event, it does not stay set."""

    def __init__(self) -> None:
        self._next = asyncio.Event()

    def flash(self) -> None:
        self._next.set()
        self._next = asyncio.Event()

    async def wait(self) -> None:
        await self._next.wait()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._next.wait()

    def next_flash(self) -> asyncio.Event:
        """Is set by the first flash from now on, whether or not anyone is waiting by then."""
        return self._next


class Background:
    """Tasks that fail alone: unlike in a TaskGroup, an error is logged and the others go on."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)

    async def cancel(self) -> None:
        await cancel(*self._tasks)
