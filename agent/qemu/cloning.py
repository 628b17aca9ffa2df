"""A machine's state without its memory, which a template and its clones have in a file."""

import asyncio
import socket

from agent.qemu import incoming
from agent.qemu.monitor import COMMAND_TIMEOUT, Monitor
from swarm.errors import HostError

_WITHOUT_MEMORY = "x-ignore-shared"
MAX_STATE_BYTES = 8 << 20


async def save_devices(monitor: Monitor) -> bytes:
    await monitor.execute("stop")
    await monitor.enable("events", _WITHOUT_MEMORY)
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            await monitor.pass_socket("state", theirs)
        await monitor.execute("migrate", {"uri": "fd:state"})
        ours.setblocking(False)
        state = bytearray()
        try:
            async with asyncio.timeout(COMMAND_TIMEOUT):
                while part := await asyncio.get_running_loop().sock_recv(ours, MAX_STATE_BYTES - len(state)):
                    state += part
                await monitor.until(lambda: monitor.events.status in ("completed", "failed"))
        except TimeoutError:
            raise HostError(f"QEMU did not save the guest within {COMMAND_TIMEOUT:g} s") from None
    if monitor.events.status != "completed":
        raise HostError("QEMU could not save the guest")
    return bytes(state)


async def load_devices(monitor: Monitor, state: bytes) -> None:
    await monitor.enable(_WITHOUT_MEMORY)
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            await incoming.accept_memory(monitor, theirs)
        ours.setblocking(False)
        try:
            async with asyncio.timeout(COMMAND_TIMEOUT):
                await asyncio.get_running_loop().sock_sendall(ours, state)
        except OSError as error:
            raise HostError(f"QEMU did not take the template's state: {error}") from None
    await incoming.until_loaded(monitor, COMMAND_TIMEOUT)
    await monitor.enable(_WITHOUT_MEMORY, state=False)  # or a teleport would leave the memory behind
