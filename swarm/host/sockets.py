"""Sockets with the two properties that the standard helpers lack."""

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


def tunnel_socket(tunnel: TunnelAddress, port: int = 0) -> socket.socket:
    """A bound, non-blocking TCP socket that only talks through the tunnel.

    Linux delivers a packet for any local address from any interface, so binding the address alone
    would let a guest or a machine on the underlay pose as a peer.
    """
    bound = socket.socket(socket.AF_INET, socket.SOCK_STREAM)
    try:
        bound.setblocking(False)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, tunnel.interface.encode())
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        bound.bind((tunnel.address, port))
    except OSError:
        bound.close()
        raise
    return bound


@contextlib.contextmanager
def short_socket_path(path: Path) -> Iterator[str]:
    """An alias of `path` that fits the 108 bytes of a Unix socket's address, however deep it lies."""
    directory = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)
