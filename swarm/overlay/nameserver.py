"""One segment's DNS server, over UDP and TCP."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

from swarm.overlay.answers import LARGEST_QUERY, answer
from swarm.overlay.directory import View
from swarm.overlay.resolvers import Resolvers, read_message, with_length
from swarm.tasks import cancel

# Queries under way and TCP connections, together. Each may hold two descriptors.
MOST_PER_GUEST = 64
_MOST_PER_SEGMENT = 256
_TCP_IDLE_SECONDS = 10


def _bound_socket(kind: socket.SocketKind, interface: str, address: tuple[str, int]) -> socket.socket:
    bound = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    try:
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # The address alone would be open to other segments and to the underlay.
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        bound.bind(address)
    except OSError:
        bound.close()
        raise
    return bound


class NameServer:
    def __init__(
        self, interface: str, address: tuple[str, int], view_of: Callable[[str], View], resolvers: Resolvers
    ) -> None:
        self._view_of = view_of
        self._resolvers = resolvers
        self._tasks: set[asyncio.Task[None]] = set()
        self._load: Counter[str] = Counter()
        with contextlib.ExitStack() as opened:
            self._udp = opened.enter_context(_bound_socket(socket.SOCK_DGRAM, interface, address))
            self._tcp = opened.enter_context(_bound_socket(socket.SOCK_STREAM, interface, address))
            self._tcp.listen()
            opened.pop_all()
        self._loop = asyncio.get_running_loop()
        # One packet for each turn of the loop, so that a flood cannot starve the agent.
        self._loop.add_reader(self._udp, self._receive)
        self._loop.add_reader(self._tcp, self._accept)

    async def close(self) -> None:
        for listener in (self._udp, self._tcp):
            self._loop.remove_reader(listener)
            listener.close()
        await cancel(*self._tasks)

    def _has_room_for(self, guest: str) -> bool:
        return self._load[guest] < MOST_PER_GUEST and len(self._tasks) < _MOST_PER_SEGMENT

    def _start(self, guest: str, work: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            self._load -= Counter([guest])

        task = self._loop.create_task(work)
        self._tasks.add(task)
        self._load[guest] += 1
        task.add_done_callback(finished)

    def _receive(self) -> None:
        with contextlib.suppress(OSError):
            query, sender = self._udp.recvfrom(LARGEST_QUERY + 1)
            if self._has_room_for(sender[0]):
                self._start(sender[0], self._serve_datagram(query, sender))

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            connection, (guest, _) = self._tcp.accept()
            if self._has_room_for(guest):
                self._start(guest, self._serve_connection(connection, guest))
            else:
                connection.close()

    async def _serve_datagram(self, query: bytes, sender: tuple[str, int]) -> None:
        if reply := await answer(query, self._view_of(sender[0]), self._resolvers, over_tcp=False):
            with contextlib.suppress(OSError):
                self._udp.sendto(reply, sender)

    async def _serve_connection(self, connection: socket.socket, guest: str) -> None:
        reader, writer = await asyncio.open_connection(sock=connection)
        writer.transport.set_write_buffer_limits(0)
        try:
            with contextlib.suppress(OSError, EOFError):
                while True:
                    async with asyncio.timeout(_TCP_IDLE_SECONDS):
                        query = await read_message(reader)
                        reply = await answer(query, self._view_of(guest), self._resolvers, over_tcp=True)
                        if reply is None:
                            return
                        writer.write(with_length(reply))
                        await writer.drain()
                    await asyncio.sleep(0)  # queries that are already buffered would never yield
        finally:
            writer.transport.abort()
