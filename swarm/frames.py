"""Typed messages on a byte stream: a version byte, a 32-bit length, then msgpack."""

import asyncio
import struct
from typing import Any, Generic, TypeVar

import msgspec

from swarm.errors import Unavailable

M = TypeVar("M")
_HEADER = struct.Struct(">BI")


class BrokenStream(Unavailable):
    """The other side hung up, or sent something that is not this protocol."""


class Framing(Generic[M]):
    """One protocol's messages. `kind` is a tagged union of msgspec structs."""

    def __init__(self, name: str, kind: Any, version: int, max_size: int) -> None:
        self._name = name
        self._decoder = msgspec.msgpack.Decoder(kind)
        self._version = version
        self._max_size = max_size

    def encode(self, message: M) -> bytes:
        body = msgspec.msgpack.encode(message)
        return _HEADER.pack(self._version, len(body)) + body

    async def read(self, reader: asyncio.StreamReader) -> M:
        try:
            version, size = _HEADER.unpack(await reader.readexactly(_HEADER.size))
            if version != self._version:
                raise BrokenStream(
                    f"the other side speaks {self._name} version {version}, and this side {self._version}; "
                    "check the address, and upgrade the older node"
                )
            if size > self._max_size:
                raise BrokenStream(f"a {self._name} frame of {size} bytes exceeds {self._max_size}")
            message: M = self._decoder.decode(await reader.readexactly(size))
        except (asyncio.IncompleteReadError, OSError):
            raise BrokenStream(f"the {self._name} connection was closed") from None
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise BrokenStream(f"a malformed {self._name} frame arrived: {error}") from None
        return message
