"""Everything that listens while a node is part of a swarm. Otherwise, nothing does."""

import contextlib
import socket

from agent.membership import heartbeats
from agent.membership.join_port import JoinPort, listen_for_joins
from agent.peers import messages
from agent.peers.client import Peers
from agent.peers.listener import Conversations, accept_forever, listen_in_tunnel
from agent.vms import moves
from swarm.errors import Unavailable
from swarm.host.sockets import tunnel_socket
from swarm.leader import Leader
from swarm.store import Store
from swarm.tasks import Background

RAFT_PORT = 7378


class Ports:
    def __init__(
        self,
        join_port: int,
        store: Store,
        peers: Peers,
        leader: Leader,
        calls: Conversations,
        arrivals: Conversations,
    ) -> None:
        self._join_port = join_port
        self._store = store
        self._peers = peers
        self._leader = leader
        self._calls = calls
        self._arrivals = arrivals
        self._tasks = Background()
        self._sockets = contextlib.ExitStack()
        self._tunnel_index: int | None = None

    @property
    def are_open(self) -> bool:
        """False also if the tunnel interface has been made anew, since sockets stay bound to the old one."""
        with contextlib.suppress(OSError, Unavailable):
            return self._tunnel_index == socket.if_nametoindex(self._peers.tunnel.interface)
        return False

    async def open(self, address: str) -> None:
        tunnel = self._peers.tunnel
        with contextlib.ExitStack() as sockets:
            calls = sockets.enter_context(listen_in_tunnel(tunnel, messages.PORT))
            arrivals = sockets.enter_context(listen_in_tunnel(tunnel, moves.PORT))
            beats = sockets.enter_context(tunnel_socket(tunnel, heartbeats.PORT, socket.SOCK_DGRAM))
            joins = sockets.enter_context(listen_for_joins(address, self._join_port))
            await self._store.raft.connect(tunnel, RAFT_PORT)
            self._sockets, self._tunnel_index = sockets.pop_all(), socket.if_nametoindex(tunnel.interface)
        self._tasks.start(accept_forever(calls, self._calls.serve))
        self._tasks.start(accept_forever(arrivals, self._arrivals.serve))
        self._tasks.start(heartbeats.hear_heartbeats(beats, self._heard_from))
        self._tasks.start(heartbeats.send_heartbeats(self._store, beats, self._peers.address_of))
        self._tasks.start(JoinPort(self._store).serve(joins))

    def _heard_from(self, address: str) -> None:
        if node_id := self._peers.node_at(address):
            self._leader.heard_from(node_id)

    async def close(self) -> None:
        self._tunnel_index = None
        await self._tasks.cancel()
        self._sockets.close()
