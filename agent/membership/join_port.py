"""The member's side of joining: the only TCP port that faces the underlay."""

import asyncio
import logging
import socket

from agent.peers.listener import accept_forever
from swarm.errors import HostError, IgniteError
from swarm.join.handshake import MEMBER_FRAMING, hear_application
from swarm.link import Link
from swarm.store import Store
from swarm.tasks import Background

MAX_CONNECTIONS = 512
MAX_CONNECTIONS_PER_ADDRESS = 16
log = logging.getLogger(__name__)


def listen_for_joins(address: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((address, port), backlog=MAX_CONNECTIONS)
    except OSError as error:
        raise HostError(
            f"cannot listen on {address}:{port} ({error.strerror}); free the port, or set another --join-port"
        ) from None
    listener.setblocking(False)
    return listener


class JoinPort:
    """When it is full the oldest connection makes room, so idle ones cannot keep a real node out."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._tasks = Background()
        self._open: dict[asyncio.Task[None], str] = {}

    async def serve(self, listener: socket.socket) -> None:
        try:
            await accept_forever(listener, self._accept)
        finally:
            await self._tasks.cancel()

    def _accept(self, connection: socket.socket) -> None:
        try:
            address = connection.getpeername()[0]
        except OSError:
            connection.close()
            return
        same_address = [task for task, source in self._open.items() if source == address]
        if len(same_address) >= MAX_CONNECTIONS_PER_ADDRESS:
            self._evict(same_address[0])
        elif len(self._open) >= MAX_CONNECTIONS:
            self._evict(next(iter(self._open)))
        task = self._tasks.start(self._converse(connection, address))
        self._open[task] = address
        task.add_done_callback(lambda _: self._open.pop(task, None))
        task.add_done_callback(lambda _: connection.close())

    def _evict(self, task: asyncio.Task[None]) -> None:
        del self._open[task]
        task.cancel()

    async def _converse(self, connection: socket.socket, address: str) -> None:
        try:
            with await Link.over(MEMBER_FRAMING, connection.dup(), address) as link:
                facts = (await hear_application(link, self._store)).facts
            log.info("admitted node %s at %s", facts.name, facts.address)
        except (IgniteError, OSError) as error:
            log.debug("turned %s away: %s", address, error)
