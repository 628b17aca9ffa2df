"""Passes guests' DNS queries on to the host's resolvers, as they are."""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import Sequence
from pathlib import Path

_RESOLV_CONF = Path("/etc/resolv.conf")
_MOST_RESOLVERS = 3  # as in libc
_SECONDS_PER_RESOLVER = 1.5  # all three fit into the 5 s that a guest's libc waits
_HEADER_SIZE = 12


def parse_resolv_conf(text: str) -> list[str]:
    found = []
    for line in text.splitlines():
        match line.split():
            case ["nameserver", address, *_]:
                with contextlib.suppress(ValueError):
                    found.append(str(ipaddress.ip_address(address)))
    return found


def read_resolv_conf() -> list[str]:
    try:
        return parse_resolv_conf(_RESOLV_CONF.read_text(errors="replace"))
    except OSError:
        return []


def with_length(message: bytes) -> bytes:
    """A DNS message as TCP carries it."""
    return len(message).to_bytes(2, "big") + message


async def read_message(reader: asyncio.StreamReader) -> bytes:
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2), "big"))


async def _ask_over_udp(resolver: tuple[str, int], query: bytes) -> bytes:
    loop = asyncio.get_running_loop()
    family = socket.AF_INET6 if ":" in resolver[0] else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as connection:
        await loop.sock_connect(connection, resolver)  # connected, so that a closed port is an error
        await loop.sock_sendall(connection, query)
        return await loop.sock_recv(connection, 65535)


async def _ask_over_tcp(resolver: tuple[str, int], query: bytes) -> bytes:
    reader, writer = await asyncio.open_connection(*resolver)
    try:
        writer.write(with_length(query))
        return await read_message(reader)
    finally:
        writer.close()


class Resolvers:
    def __init__(self, addresses: Sequence[str] | None, port: int = 53) -> None:
        """With None, the addresses follow the host's resolv.conf."""
        self._follows_host = addresses is None
        self._addresses = list(addresses or ())
        self._port = port

    async def refresh(self) -> None:
        if self._follows_host:
            self._addresses = await asyncio.to_thread(read_resolv_conf)

    async def ask(self, query: bytes, *, over_tcp: bool) -> bytes | None:
        """The first reply, or None when no resolver gives one."""
        exchange = _ask_over_tcp if over_tcp else _ask_over_udp
        for address in self._addresses[:_MOST_RESOLVERS]:
            with contextlib.suppress(OSError, EOFError):
                async with asyncio.timeout(_SECONDS_PER_RESOLVER):
                    reply = await exchange((address, self._port), query)
                if len(reply) >= _HEADER_SIZE and reply[:2] == query[:2]:
                    return reply
        return None
