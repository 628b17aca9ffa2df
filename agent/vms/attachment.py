"""The agent's connection to one VM's guest, which comes and goes while the VM lives."""

import asyncio
import contextlib

from agent.guest import Guest
from swarm.errors import Conflict, IgniteError, Unavailable

ATTACH_TIMEOUT = 5


class GuestAttachment:
    def __init__(self, vm_name: str) -> None:
        self.guest: Guest | None = None  # set once its workload has started
        self._name = vm_name
        self._settled = asyncio.Event()  # attached, or ended

    def attach(self, guest: Guest) -> None:
        self.guest = guest
        self._settled.set()

    def detach(self) -> None:
        self.guest = None
        self._settled.clear()

    def end(self) -> None:
        self._settled.set()

    async def until_attached(self) -> Guest:
        await self._settled.wait()
        while self.guest is None:
            if self._settled.is_set():
                raise Conflict(f"{self._name} is not running")
            await self._settled.wait()
        return self.guest

    async def require(self) -> Guest:
        try:
            async with asyncio.timeout(ATTACH_TIMEOUT):
                return await self.until_attached()
        except TimeoutError:
            raise Unavailable(f"{self._name} does not answer yet; try again") from None


async def set_clock(guest: Guest | None) -> None:
    """A guest's clock stands still while QEMU is paused."""
    if guest:
        with contextlib.suppress(IgniteError, TimeoutError):
            await asyncio.wait_for(guest.set_clock(), ATTACH_TIMEOUT)
