"""Whether the tunnel to a peer carries packets both ways, of which a finished handshake is no proof."""

import asyncio
import socket
from collections.abc import Collection

from swarm.overlay.plan import Peer
from swarm.tasks import cancel

_DISCARD_PORT = 9  # the peer's kernel answers, with a reset, even while its agent is down


async def unanswering(interface: str, peers: Collection[Peer], seconds: float) -> list[Peer]:
    """Returns early only if all have answered."""
    probes = {peer: asyncio.create_task(_until_answered(interface, peer.tunnel_address)) for peer in peers}
    try:
        _, pending = await asyncio.wait(probes.values(), timeout=seconds)
    finally:
        await cancel(*probes.values())
    return [peer for peer, probe in probes.items() if probe in pending]


async def _until_answered(interface: str, address: str) -> None:
    loop = asyncio.get_running_loop()
    try:
        with socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            await loop.sock_connect(probe, (address, _DISCARD_PORT))
    except ConnectionRefusedError:
        pass
    except OSError:
        await loop.create_future()  # a probe that cannot leave gets no answer
