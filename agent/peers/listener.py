"""Accepts connections and gives each a task of its own, up to a limit."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import Any

from swarm.errors import HostError, IgniteError, Unavailable
from swarm.frames import Framing
from swarm.host.sockets import TunnelAddress, notice_dead_peer, tunnel_socket
from swarm.link import Link
from swarm.tasks import Background

MAX_CONVERSATIONS = 2048
log = logging.getLogger(__name__)


def listen_in_tunnel(tunnel: TunnelAddress, port: int = 0) -> socket.socket:
    listener = tunnel_socket(tunnel, port)
    notice_dead_peer(listener)
    listener.listen(256)
    return listener


async def accept_forever(listener: socket.socket, serve: Callable[[socket.socket], None]) -> None:
    while True:
        try:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            log.warning("cannot accept a connection: %s", error)
            await asyncio.sleep(0.1)
        else:
            serve(connection)
            await asyncio.sleep(0)  # accepting does not yield while connections are waiting


class Conversations:
    """Runs `converse` on each connection, and tells the other side of the error that ended it."""

    def __init__(self, framing: Framing[Any], converse: Callable[[Link], Awaitable[None]]) -> None:
        self._framing = framing
        self._converse = converse
        self._tasks = Background()

    def serve(self, connection: socket.socket) -> None:
        self._tasks.start(self._run(connection))

    async def _run(self, connection: socket.socket) -> None:
        with await Link.over(self._framing, connection, "the calling node") as link:
            try:
                if len(self._tasks) > MAX_CONVERSATIONS:
                    raise Unavailable(f"the node is serving {MAX_CONVERSATIONS} calls already; try again")
                await self._converse(link)
            except IgniteError as error:
                await link.fail(error)
            except OSError as error:
                await link.fail(HostError(str(error)))

    async def close(self) -> None:
        await self._tasks.cancel()
