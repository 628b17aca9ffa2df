"""Stops a workload: lets a replica finish its connections, sends the stop signal, and at last SIGKILL."""

import asyncio
import contextlib
import signal
from collections.abc import Callable

from agent.guest import WORKLOAD
from agent.vms.attachment import GuestAttachment
from swarm.errors import Conflict, Unavailable
from swarm.tasks import first_of

# After SIGKILL, the guest's init has this long to flush the disk before the VM is powered off.
FLUSH_TIMEOUT = 10
_LOOK_INTERVAL = 0.1


async def _pass_time(length: Callable[[], float]) -> None:
    """A later `stop` or `kill` may change its length."""
    loop = asyncio.get_running_loop()
    began = loop.time()
    while (left := began + length() - loop.time()) > 0:  # noqa: ASYNC110
        await asyncio.sleep(min(left, 0.25))


async def _until_idle(attachment: GuestAttachment) -> None:
    """The first look comes late enough for a connection that was on its way to have arrived."""
    with contextlib.suppress(Conflict, Unavailable):
        guest = await attachment.until_attached()
        while True:
            await asyncio.sleep(_LOOK_INTERVAL)
            if not (await guest.sockets()).busy:
                return


async def drain(attachment: GuestAttachment, period: Callable[[], float]) -> None:
    await first_of(_until_idle(attachment), _pass_time(period))


async def _signal_and_wait(attachment: GuestAttachment, number: int) -> None:
    with contextlib.suppress(Conflict, Unavailable):
        await (await attachment.until_attached()).signal(WORKLOAD, number)
    await asyncio.Future()


async def stop_workload(attachment: GuestAttachment, stop_signal: int, grace: Callable[[], float]) -> None:
    """Returns only if the workload outlasts SIGKILL. If it ends, the caller cancels this."""
    if grace():
        await first_of(_signal_and_wait(attachment, stop_signal), _pass_time(grace))
    await first_of(_signal_and_wait(attachment, signal.SIGKILL), asyncio.sleep(FLUSH_TIMEOUT))
