"""Sockets with properties that the standard helpers lack."""

import contextlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path

import msgspec


class TunnelAddress(msgspec.Struct, frozen=True):
    """This node's end of the WireGuard mesh."""

    address: str
    interface: str


def tunnel_socket(
    tunnel: TunnelAddress, port: int = 0, kind: socket.SocketKind = socket.SOCK_STREAM
) -> socket.socket:
    """A bound, non-blocking socket that only talks through the tunnel.

    Linux delivers a packet for any local address from any interface, so binding the address alone
    would let a guest or a machine on the underlay pose as a peer.
    """
    bound = socket.socket(socket.AF_INET, kind)
    try:
        bound.setblocking(False)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, tunnel.interface.encode())
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        bound.bind((tunnel.address, port))
    except OSError:
        bound.close()
        raise
    return bound


def notice_dead_peer(connection: socket.socket, seconds: int = 10) -> None:
    """Breaks the connection when its peer is silent for `seconds`. TCP alone waits for minutes, or for ever.

    Connections accepted from a listening socket inherit this.
    """
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 2)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, seconds * 1000)


async def dial(tunnel: TunnelAddress, address: str, port: int, timeout: float = 3) -> socket.socket:
    """Connects to a peer through the tunnel. Raises OSError, of which TimeoutError is one."""
    import asyncio  # at the top, it would add a sixth to the time that every `ign` command takes

    connection = tunnel_socket(tunnel)
    try:
        notice_dead_peer(connection)
        async with asyncio.timeout(timeout):
            await asyncio.get_running_loop().sock_connect(connection, (address, port))
    except BaseException:
        connection.close()
        raise
    return connection


@contextlib.contextmanager
def short_socket_path(path: Path) -> Iterator[str]:
    """An alias of `path` that fits the 108 bytes of a Unix socket's address, however deep it lies."""
    directory = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)


def listen_at(path: Path, mode: int = 0o600) -> socket.socket:
    """A Unix socket, in place of whatever is at `path`."""
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with short_socket_path(path) as address:
            listener.bind(address)
        path.chmod(mode)
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener
