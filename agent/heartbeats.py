"""One datagram to the leader, twice a second, through the tunnel. Its source address is its signature."""

import asyncio
from collections.abc import Callable

from swarm.decisions.liveness import HEARTBEAT_INTERVAL
from swarm.store import Store

PORT = 7381
_BEAT = b"\x01"  # the format's version


class Heartbeats(asyncio.DatagramProtocol):
    def __init__(self, heard_from: Callable[[str], None]) -> None:
        self._heard_from = heard_from

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        if data.startswith(_BEAT):
            self._heard_from(addr[0])


async def send_heartbeats(
    store: Store, transport: asyncio.DatagramTransport, address_of: Callable[[str], str | None]
) -> None:
    """Only a node that has caught up says that it is there, so "ready" means ready for work."""
    while True:
        target = store.raft.status.leader if store.is_synced else None
        if target and target != store.node_id and (address := address_of(target)):
            transport.sendto(_BEAT, (address, PORT))
        await store.until_or_timeout(
            lambda target=target: store.is_synced and store.raft.status.leader != target,  # type: ignore[misc]
            HEARTBEAT_INTERVAL,
        )
