"""Netfilter's netlink, spoken directly, for what happens while a VM starts or is paused.

`nft` takes milliseconds to start, and pyroute2 a good part of one to decode each connection.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from typing import Self

_NETLINK_NETFILTER = 12
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
CREATE, EXCLUSIVE = 0x400, 0x200
_ERROR, _DONE, _BATCH_BEGIN, _BATCH_END = 2, 3, 16, 17
_NESTED = 0x8000
_HEADERS_SIZE = 20  # netlink's and netfilter's
_FAMILY_OFFSET = 16
_TIMEOUT = 30
_MOST_ANNOUNCEMENTS = 1024

_NFTABLES = 10
_NEW_ELEMENT, _GET_GENERATION = _NFTABLES << 8 | 12, _NFTABLES << 8 | 16
_BRIDGE_FAMILY = 7


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def nested(kind: int, *attributes: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(attributes))


def parse_attributes(data: bytes) -> dict[int, bytes]:
    found, offset = {}, 0
    while offset < len(data):
        size, kind = struct.unpack_from("=HH", data, offset)
        found[kind & ~_NESTED] = data[offset + 4 : offset + size]
        offset += size + 3 & ~3
    return found


def _message(kind: int, flags: int, family: int, body: bytes = b"", subsystem: int = 0) -> bytes:
    header = struct.pack("=IHH8x", _HEADERS_SIZE + len(body), kind, _REQUEST | flags)
    return header + struct.pack(">BxH", family, subsystem) + body


class Netfilter:
    """Its calls block."""

    def __init__(self, groups: int = 0) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        self._socket.settimeout(_TIMEOUT)
        self._socket.bind((0, groups))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def ask(self, kind: int, body: bytes = b"", flags: int = 0) -> list[bytes]:
        """The attributes of each reply."""
        return list(self._exchange(_message(kind, flags | _ACK, socket.AF_INET, body)))

    def dump(self, kind: int, body: bytes) -> Iterator[bytes]:
        return self._exchange(_message(kind, _DUMP, socket.AF_INET, body))

    def announcements(self) -> list[bytes] | None:
        """What its groups have been told about IPv4 so far. None if the socket could not hold it all."""
        self._socket.setblocking(False)
        heard: list[bytes] = []
        for _ in range(_MOST_ANNOUNCEMENTS):
            try:
                message = self._socket.recv(1 << 16)
            except BlockingIOError:
                return heard
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                break
            if message[_FAMILY_OFFSET] == socket.AF_INET:
                heard.append(message[_HEADERS_SIZE:])
        return None

    def generation(self) -> int:
        """The kernel's count of nftables transactions."""
        return int.from_bytes(parse_attributes(self.ask(_GET_GENERATION)[0])[1], "big")

    def add_to_bridge_set(self, table: str, name: str, key: bytes) -> None:
        element = nested(1, nested(1, attribute(1, key)))
        body = attribute(1, f"{table}\0".encode()) + attribute(2, f"{name}\0".encode()) + nested(3, element)
        begin, end = (_message(kind, 0, 0, subsystem=_NFTABLES) for kind in (_BATCH_BEGIN, _BATCH_END))
        list(self._exchange(begin + _message(_NEW_ELEMENT, CREATE | _ACK, _BRIDGE_FAMILY, body) + end))

    def _exchange(self, request: bytes) -> Iterator[bytes]:
        self._socket.send(request)
        while True:
            data, offset = self._socket.recv(1 << 16), 0
            while offset < len(data):
                size, kind, status = struct.unpack_from("=IH10xi", data, offset)
                if kind in (_ERROR, _DONE):
                    if status < 0:
                        raise OSError(-status, f"netfilter: {os.strerror(-status)}")
                    return
                yield data[offset + _HEADERS_SIZE : offset + size]
                offset += size + 3 & ~3
