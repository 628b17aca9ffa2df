"""At most one TCP connection to each peer, inside the tunnel, where the source address is proof."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any

from swarm.errors import HostError
from swarm.frames import BrokenStream
from swarm.host.sockets import TunnelAddress, tunnel_socket
from swarm.raft.contract import MIB
from swarm.raft.messages import FRAMING, Envelope, Hello, ProtocolViolation

logger = logging.getLogger(__name__)

_CONNECT_TIMEOUT = 1.0
_HELLO_TIMEOUT = 5.0
_FIRST_REDIAL_DELAY, _LONGEST_REDIAL_DELAY = 0.05, 1.0
_MAX_UNSENT = 64 * MIB
# The kernel watches idle links, so that hundreds of them cost the event loop nothing.
_LIVENESS_OPTIONS = (
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 2),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 4000),
)


@dataclass
class _Link:
    writer: asyncio.StreamWriter
    dialled: bool
    closed: asyncio.Event = field(default_factory=asyncio.Event)


class Links:
    def __init__(
        self, node_id: str, on_link: Callable[[str, bool], None], on_message: Callable[[str, Envelope], None]
    ) -> None:
        self._node_id = node_id
        self._on_link = on_link
        self._on_message = on_message
        self._addresses: dict[str, str] = {}
        self._peers_by_address: dict[str, str] = {}
        self._wanted: frozenset[str] = frozenset()
        self._endpoint: tuple[TunnelAddress, int] | None = None
        self._server: asyncio.Server | None = None
        self._links: dict[str, _Link] = {}
        self._dialers: dict[str, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._complaints: dict[str, str] = {}

    async def listen(self, tunnel: TunnelAddress, port: int) -> None:
        await self.close()
        try:
            self._server = await asyncio.start_server(self._accept, sock=tunnel_socket(tunnel, port))
        except OSError as error:
            raise HostError(
                f"cannot listen on {tunnel.address}:{port} ({tunnel.interface}): {error.strerror}; "
                "check that the tunnel is up and the port is free"
            ) from None
        self._endpoint = (tunnel, port)
        self._adjust_dialers()

    def set_addresses(self, addresses: Mapping[str, str]) -> None:
        former = self._addresses
        self._addresses = {peer: address for peer, address in addresses.items() if peer != self._node_id}
        self._peers_by_address = {address: peer for peer, address in self._addresses.items()}
        for peer, address in former.items():
            if self._addresses.get(peer) != address:
                self._drop(peer)
                self._complaints.pop(peer, None)
                if dialer := self._dialers.pop(peer, None):
                    dialer.cancel()
        self._adjust_dialers()

    def dial(self, peers: frozenset[str]) -> None:
        if peers is not self._wanted:
            self._wanted = peers
            self._adjust_dialers()

    def send(self, peer: str, envelopes: list[Envelope]) -> None:
        if (link := self._links.get(peer)) and not link.writer.is_closing():
            link.writer.write(b"".join(map(FRAMING.encode, envelopes)))
            if link.writer.transport.get_write_buffer_size() > _MAX_UNSENT:
                self._drop(peer)

    def disconnect(self) -> None:
        self._endpoint = None
        if self._server is not None:
            self._server.close()
            self._server = None
        self._dialers.clear()
        for task in self._tasks:
            task.cancel()

    async def close(self) -> None:
        self.disconnect()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _adjust_dialers(self) -> None:
        if self._endpoint is None:
            return
        wanted = self._wanted & self._addresses.keys()
        for peer in sorted(self._dialers.keys() - wanted):
            self._dialers.pop(peer).cancel()
        for peer in sorted(wanted - self._dialers.keys()):
            self._dialers[peer] = self._spawn(self._keep_linked(peer, *self._endpoint))

    async def _keep_linked(self, peer: str, tunnel: TunnelAddress, port: int) -> None:
        loop, delay = asyncio.get_running_loop(), _FIRST_REDIAL_DELAY
        while True:
            began = loop.time()
            if link := self._links.get(peer):
                await link.closed.wait()
            else:
                with contextlib.suppress(OSError):
                    streams = await _connect(tunnel, self._addresses[peer], port)
                    await self._converse(peer, *streams, dialled=True)
            if loop.time() - began > _CONNECT_TIMEOUT:
                delay = _FIRST_REDIAL_DELAY
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LONGEST_REDIAL_DELAY)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = self._identify(writer)
        if peer is None or self._server is None:
            writer.transport.abort()
        else:
            task = self._spawn(self._converse(peer, reader, writer, dialled=False))
            task.add_done_callback(lambda _: writer.transport.abort())  # it may be cancelled unstarted

    def _identify(self, writer: asyncio.StreamWriter) -> str | None:
        source = writer.get_extra_info("peername")
        return self._peers_by_address.get(source[0]) if source else None

    async def _converse(
        self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *, dialled: bool
    ) -> None:
        link, hello = _Link(writer, dialled), FRAMING.encode(Hello(self._node_id, peer))
        try:
            for option in _LIVENESS_OPTIONS:
                writer.get_extra_info("socket").setsockopt(*option)
            if dialled:
                writer.write(hello)
            async with asyncio.timeout(_HELLO_TIMEOUT):
                if await FRAMING.read(reader) != Hello(peer, self._node_id):
                    raise ProtocolViolation("another node has its address, or it expects another node here")
            if self._identify(writer) != peer or not self._prefers(peer, link):
                return
            if not dialled:
                writer.write(hello)
            self._drop(peer)
            self._links[peer] = link
            self._on_link(peer, True)
            while isinstance(frame := await FRAMING.read(reader), Envelope) and not link.closed.is_set():
                self._on_message(peer, frame)
        except (BrokenStream, ProtocolViolation) as error:
            hung_up = reader.at_eof() or reader.exception() is not None
            self._complain(peer, str(error), routine=isinstance(error, BrokenStream) and hung_up)
        except OSError as error:
            self._complain(peer, repr(error), routine=True)
        finally:
            writer.transport.abort()
            if self._links.get(peer) is link:
                self._drop(peer)

    def _prefers(self, peer: str, link: _Link) -> bool:
        """If two nodes dial each other at once, both keep the connection that the lower id dialled."""
        present = self._links.get(peer)
        return present is None or present.dialled == link.dialled or link.dialled == (self._node_id < peer)

    def _drop(self, peer: str) -> None:
        if link := self._links.pop(peer, None):
            link.writer.transport.abort()
            link.closed.set()
            self._on_link(peer, False)

    def _complain(self, peer: str, reason: str, *, routine: bool) -> None:
        if routine:
            logger.debug("lost the link to %s: %s", peer, reason)
        elif self._complaints.get(peer) != reason:
            self._complaints[peer] = reason
            logger.warning("dropped the link to %s: %s", peer, reason)


async def _connect(
    tunnel: TunnelAddress, address: str, port: int
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    outgoing = tunnel_socket(tunnel)
    try:
        async with asyncio.timeout(_CONNECT_TIMEOUT):
            await asyncio.get_running_loop().sock_connect(outgoing, (address, port))
        return await asyncio.open_connection(sock=outgoing)
    except BaseException:
        outgoing.close()
        raise
