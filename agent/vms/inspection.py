"""Lends out a stopped VM's files, by booting it without a network or a workload."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from agent.guest import Guest
from swarm.errors import HostError, IgniteError
from swarm.tasks import Beacon


class Inspection:
    """Borrowers only ask. The VM's own task boots and powers off, so that removing the VM ends both."""

    def __init__(self) -> None:
        self._borrowers = 0
        self._changed = Beacon()
        self._outcome: Guest | IgniteError | None = None

    @contextlib.asynccontextmanager
    async def borrow(self, timeout: float) -> AsyncIterator[Guest]:
        self._borrowers += 1
        self._changed.flash()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await self._changed.until(lambda: self._outcome)
            if self._outcome is None or isinstance(self._outcome, IgniteError):
                raise self._outcome or HostError("the VM's disk could not be opened in time; try again")
            yield self._outcome
        finally:
            self._borrowers -= 1
            self._changed.flash()

    async def until_wanted(self) -> None:
        await self._changed.until(lambda: self._borrowers)

    @property
    def is_wanted(self) -> bool:
        return bool(self._borrowers)

    async def lend(self, boot: Callable[[], Awaitable[Guest]]) -> None:
        """Returns once the last borrower is done. The caller then powers the VM off."""
        try:
            try:
                self._outcome = await boot()
            except (IgniteError, OSError) as error:
                self._outcome = error if isinstance(error, IgniteError) else HostError(str(error))
            self._changed.flash()
            await self._changed.until(lambda: not self._borrowers)
        finally:
            if self._outcome and not isinstance(self._outcome, IgniteError):
                self._outcome.close()
            self._outcome = None
