"""Reaches a node by its id. A call to this node takes the same path, over a socket pair."""

import asyncio
import socket
from collections.abc import Callable

from agent.dataplane import Dataplane
from agent.peers.framing import FRAMING
from agent.peers.messages import PORT, Accepted, Message, Ping
from swarm.errors import Unavailable
from swarm.host.sockets import TunnelAddress, dial
from swarm.link import Link
from swarm.store import Store

ACCEPT_TIMEOUT = 5
PROBE_TIMEOUT = 1
PING_TIMEOUT = 0.5


class Peers:
    serve_locally: Callable[[socket.socket], None]

    def __init__(self, store: Store, dataplane: Dataplane) -> None:
        self._store = store
        self._dataplane = dataplane

    @property
    def tunnel(self) -> TunnelAddress:
        address = self.address_of(self._store.node_id)
        if address is None:
            raise Unavailable("this node is changing swarms; try again")
        return TunnelAddress(address, self._dataplane.overlay.tunnel_interface)

    def address_of(self, node_id: str) -> str | None:
        return self._dataplane.peer_addresses.get(node_id)

    def node_at(self, address: str) -> str | None:
        return self._dataplane.peer_ids.get(address)

    async def connect(self, node_id: str, port: int) -> socket.socket:
        name = self._store.state.node_name(node_id)
        address = self.address_of(node_id)
        if address is None:
            raise Unavailable(f"node {name} is not in the swarm")
        try:
            return await dial(self.tunnel, address, port)
        except ConnectionRefusedError:
            raise Unavailable(f"the agent on node {name} is not running; start ignited there") from None
        except OSError:
            raise Unavailable(f"node {name} cannot be reached; see `ign node ls`") from None

    async def machine_answers(self, node_id: str) -> bool:
        """A kernel accepts or refuses a connection even when its agent is frozen or gone."""
        address = self.address_of(node_id)
        if address is None:
            return False
        try:
            (await dial(self.tunnel, address, PORT, PROBE_TIMEOUT)).close()
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
        return True

    async def agent_answers(self, node_id: str) -> bool:
        try:
            async with asyncio.timeout(PING_TIMEOUT):
                (await self.call(node_id, Ping())).close()
        except (Unavailable, TimeoutError):
            return False
        return True

    async def call(self, node_id: str, request: Message) -> Link:
        if node_id == self._store.node_id:
            connection, far_end = socket.socketpair()
            self.serve_locally(far_end)
        else:
            connection = await self.connect(node_id, PORT)
        link = await Link.over(FRAMING, connection, f"node {self._store.state.node_name(node_id)}")
        try:
            await link.send(request)
            await link.expect(Accepted, ACCEPT_TIMEOUT)
        except BaseException:
            link.close()
            raise
        return link
