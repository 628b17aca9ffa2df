"""The destination's half of a migration."""

import asyncio
import socket

from agent.qemu.monitor import Monitor
from agent.qemu.spec import WRITABLE_NODE
from swarm.errors import Unavailable


async def accept_disk(monitor: Monitor, listener: socket.socket) -> None:
    await monitor.pass_socket("disk", listener)
    address = {"type": "fd", "data": {"str": "disk"}}
    await monitor.execute("nbd-server-start", {"addr": address, "max-connections": 1})
    export = {"type": "nbd", "id": "incoming-disk", "node-name": WRITABLE_NODE, "writable": True}
    await monitor.execute("block-export-add", export)


async def accept_memory(monitor: Monitor, connected: socket.socket) -> None:
    await monitor.enable("events")
    # No switch of ours learns from announcements, and making them would delay the guest's first answer.
    await monitor.execute("migrate-set-parameters", {"announce-rounds": 0})
    await monitor.pass_socket("memory", connected)
    await monitor.execute("migrate-incoming", {"uri": "fd:memory"})


async def finish(monitor: Monitor, timeout: float) -> None:
    try:
        async with asyncio.timeout(timeout):
            # A load that fails ends QEMU, and with it this wait.
            await monitor.until(lambda: monitor.events.status == "completed")
    except TimeoutError:
        raise Unavailable(f"the VM's state did not arrive within {timeout:g} s") from None
    await monitor.execute("nbd-server-stop")
