"""A conversation in typed frames, in which either side may end by naming an error."""

import asyncio
import contextlib
import socket
from types import TracebackType
from typing import Any, Self, TypeVar

import msgspec

from swarm.errors import IgniteError, error_from_code
from swarm.frames import BrokenStream, Framing

M = TypeVar("M")


class Failure(msgspec.Struct, frozen=True, tag=True):
    code: str
    message: str
    exit_code: int | None = None

    @classmethod
    def of(cls, error: IgniteError) -> "Failure":
        return cls(error.code, str(error), error.exit_code)

    def error(self) -> IgniteError:
        error = error_from_code(self.code, self.message)
        error.exit_code = self.exit_code
        return error


class Link:
    """Its framing must include `Failure`. Leaving the `with` block closes it."""

    def __init__(
        self, framing: Framing[Any], reader: asyncio.StreamReader, writer: asyncio.StreamWriter, peer: str
    ) -> None:
        self._framing = framing
        self._reader = reader
        self._writer = writer
        self._peer = peer
        self.received = 0

    @classmethod
    async def over(cls, framing: Framing[Any], connection: socket.socket, peer: str) -> "Link":
        return cls(framing, *await asyncio.open_connection(sock=connection), peer)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        self._writer.close()

    async def send(self, message: object) -> None:
        try:
            if self._writer.is_closing():
                raise ConnectionResetError
            self._writer.write(self._framing.encode(message))
            await self._writer.drain()
        except OSError:
            raise BrokenStream(f"lost the connection to {self._peer}") from None

    async def fail(self, error: IgniteError) -> None:
        with contextlib.suppress(BrokenStream, TimeoutError):
            async with asyncio.timeout(2):
                await self.send(Failure.of(error))

    async def receive(self, timeout: float | None = None) -> object:
        """The next message. A `Failure` is raised as the error that it names."""
        try:
            async with asyncio.timeout(timeout):
                message = await self._framing.read(self._reader)
        except TimeoutError:
            raise BrokenStream(f"{self._peer} did not answer within {timeout:g} s") from None
        except BrokenStream as error:
            raise BrokenStream(f"lost {self._peer}: {error}") from None
        if isinstance(message, Failure):
            raise message.error()
        self.received += 1
        return message

    async def hung_up(self) -> None:
        """For a side that expects no more messages: returns when the other has gone."""
        with contextlib.suppress(IgniteError):
            await self.receive()

    async def expect(self, kind: type[M], timeout: float | None = None) -> M:
        message = await self.receive(timeout)
        if not isinstance(message, kind):
            raise BrokenStream(f"{self._peer} sent {type(message).__name__} in place of {kind.__name__}")
        return message
