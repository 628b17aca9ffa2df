"""The destination's half of a migration."""

import asyncio
import socket

from agent.qemu.monitor import Monitor
from agent.qemu.spec import disk_node
from swarm.errors import Unavailable


async def accept_disk(monitor: Monitor, listener: socket.socket, count: int) -> None:
    await monitor.pass_socket("disk", listener)
    address = {"type": "fd", "data": {"str": "disk"}}
    await monitor.execute("nbd-server-start", {"addr": address, "max-connections": count})
    for node in map(disk_node, range(count)):
        export = {"type": "nbd", "id": f"incoming-{node}", "node-name": node, "writable": True}
        await monitor.execute("block-export-add", export)


async def accept_memory(monitor: Monitor, connected: socket.socket) -> None:
    await monitor.enable("events")
    # No switch of ours learns from announcements, and making them would delay the guest's first answer.
    await monitor.execute("migrate-set-parameters", {"announce-rounds": 0})
    await monitor.pass_socket("memory", connected)
    await monitor.execute("migrate-incoming", {"uri": "fd:memory"})


async def until_loaded(monitor: Monitor, timeout: float) -> None:
    try:
        async with asyncio.timeout(timeout):
            # A load that fails ends QEMU, and with it this wait.
            await monitor.until(lambda: monitor.events.status == "completed")
    except TimeoutError:
        raise Unavailable(f"the VM's state did not arrive within {timeout:g} s") from None


async def finish(monitor: Monitor, timeout: float) -> None:
    await until_loaded(monitor, timeout)
    await monitor.execute("nbd-server-stop")
