"""One datagram to the leader, twice a second, through the tunnel. Its source address is its signature."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from swarm.decisions.liveness import HEARTBEAT_INTERVAL
from swarm.store import Store

PORT = 7381
_BEAT = b"\x01"  # the format's version
_READ_AT_ONCE = 256


async def hear_heartbeats(datagrams: socket.socket, heard_from: Callable[[str], None]) -> None:
    def read() -> None:
        with contextlib.suppress(OSError):
            for _ in range(_READ_AT_ONCE):
                data, (address, _) = datagrams.recvfrom(64)
                if data.startswith(_BEAT):
                    heard_from(address)

    loop = asyncio.get_running_loop()
    loop.add_reader(datagrams, read)
    try:
        await asyncio.Future()
    finally:
        loop.remove_reader(datagrams)


async def send_heartbeats(
    store: Store, datagrams: socket.socket, address_of: Callable[[str], str | None]
) -> None:
    """Only a node that has caught up says that it is there, so "ready" means ready for work."""

    def listener() -> str | None:
        return store.raft.status.leader if store.is_synced else None

    async def beat(target: str | None) -> None:
        if target and target != store.node_id and (address := address_of(target)):
            with contextlib.suppress(OSError):
                datagrams.sendto(_BEAT, (address, PORT))
        await store.until_or_timeout(lambda: listener() != target, HEARTBEAT_INTERVAL)

    while True:
        await beat(listener())
