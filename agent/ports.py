"""Everything that listens once a node is part of a swarm. Until then, nothing does."""

import asyncio
import socket

from agent import heartbeats
from agent.join_port import JoinPort
from agent.leader import Leader
from agent.peers import messages
from agent.peers.client import Peers
from agent.peers.listener import Conversations, accept_forever, listen_in_tunnel
from agent.vms import moves
from swarm.host.sockets import tunnel_socket
from swarm.store import Store
from swarm.tasks import Background

RAFT_PORT = 7378


class Ports:
    def __init__(
        self, store: Store, peers: Peers, leader: Leader, calls: Conversations, arrivals: Conversations
    ) -> None:
        self._store = store
        self._peers = peers
        self._leader = leader
        self._calls = calls
        self._arrivals = arrivals
        self._tasks = Background()

    async def open(self, join_listener: socket.socket) -> None:
        tunnel = self._peers.tunnel
        await self._store.raft.connect(tunnel, RAFT_PORT)
        self._tasks.start(accept_forever(listen_in_tunnel(tunnel, messages.PORT), self._calls.serve))
        self._tasks.start(accept_forever(listen_in_tunnel(tunnel, moves.PORT), self._arrivals.serve))
        self._tasks.start(self._beat(tunnel_socket(tunnel, heartbeats.PORT, socket.SOCK_DGRAM)))
        self._tasks.start(JoinPort(self._store).serve(join_listener))

    async def _beat(self, datagrams: socket.socket) -> None:
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: heartbeats.Heartbeats(self._leader.heard_from), sock=datagrams
        )
        try:
            await heartbeats.send_heartbeats(self._store, transport, self._peers.address_of)
        finally:
            transport.close()

    async def close(self) -> None:
        await self._tasks.cancel()
