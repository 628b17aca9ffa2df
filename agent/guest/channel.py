"""One connection to a guest's init: numbered requests, each answered once.

A guest is untrusted. It may only answer, so it cannot make the agent hold or parse more than was asked for.
"""

import asyncio
import itertools
import secrets
from collections.abc import Iterable
from pathlib import Path

from agent.guest import wire
from agent.guest.ration import Ration
from agent.guest.wire import Field, Kind, Message, Tag
from swarm.errors import IgniteError, InvalidInput, Unavailable, error_from_code
from swarm.host.sockets import short_socket_path

_GREETING_INTERVAL = 1.0
_MAX_UNANSWERED = 4096
_MAX_UNSENT_BYTES = 32 << 20


class GuestLost(Unavailable):
    """The connection is over. The VM may have ended or moved; if it still runs, connect again."""


class StartFailed(IgniteError):
    """The command never ran. `exit_code` is Docker's: 127 not found, 126 not executable, else 125."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def _refusal(answer: Message) -> IgniteError:
    if exit_code := answer.number(Tag.EXIT_CODE):
        return StartFailed(answer.text(Tag.TEXT), exit_code if exit_code in (126, 127) else 125)
    return error_from_code(answer.text(Tag.ERROR), answer.text(Tag.TEXT))


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.ration = Ration()
        self._writer = writer
        # A random start, so that answers meant for an earlier connection match nothing.
        self._numbers = itertools.count(secrets.randbits(62) + 1)
        # None is the answer of a lost connection.
        self._unanswered: dict[int, asyncio.Future[Message | None]] = {}
        self._in_step = False
        self._loss: str | None = None
        self._receiver = asyncio.create_task(self._receive(reader))

    @classmethod
    async def open(cls, socket_path: Path) -> "Channel":
        try:
            with short_socket_path(socket_path) as address:
                return cls(*await asyncio.open_unix_connection(address))
        except OSError as error:
            raise GuestLost(f"the VM is not running: {error.strerror}") from None

    async def greet(self) -> Message:
        """Repeats itself, since bytes that arrive while init is opening its port can be dropped."""
        greetings = []
        while True:
            greetings.append(self._ask(Kind.HELLO, []))
            answered, _ = await asyncio.wait(
                greetings, timeout=_GREETING_INTERVAL, return_when=asyncio.FIRST_COMPLETED
            )
            if answered:
                return self._accepted(answered.pop().result())

    async def request(self, kind: Kind, fields: Iterable[Field], timeout: float | None) -> Message:
        try:
            async with asyncio.timeout(timeout):
                return self._accepted(await self._ask(kind, fields))
        except TimeoutError:
            raise Unavailable(f"the VM did not answer within {timeout:g} s; it may be paused") from None

    def notify(self, kind: Kind, fields: Iterable[Field]) -> None:
        """Sends a message that needs no answer, and that may be lost with the connection."""
        encoded = wire.encode_fields(fields)
        if len(encoded) > wire.MAX_REQUEST_SIZE:
            raise InvalidInput(f"the command and its environment exceed {wire.MAX_REQUEST_SIZE >> 20} MiB")
        if self._writer.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.close("the VM has stopped reading its channel")
        if not self._writer.is_closing():
            self._writer.write(wire.encode_frame(kind, encoded))

    def close(self, reason: str) -> GuestLost:
        """Fails every request, present and future, with the error that it returns."""
        if self._loss is None:
            self._loss = reason
            self._receiver.cancel()
            self._writer.transport.abort()
            for answer in self._unanswered.values():
                if not answer.done():
                    answer.set_result(None)
            self._unanswered.clear()
        return GuestLost(self._loss)

    def _ask(self, kind: Kind, fields: Iterable[Field]) -> asyncio.Future[Message | None]:
        if len(self._unanswered) >= _MAX_UNANSWERED:
            self.close("the VM has stopped answering")
        number = next(self._numbers)
        self.notify(kind, [(Tag.REQUEST, number), *fields])
        if self._loss is not None:
            raise GuestLost(self._loss)
        answer = self._unanswered[number] = asyncio.get_running_loop().create_future()
        return answer

    def _accepted(self, answer: Message | None) -> Message:
        if answer is None:
            raise GuestLost(self._loss)
        if answer.kind != Kind.DONE:
            raise _refusal(answer)
        return answer

    def _deliver(self, message: Message | None) -> bool:
        answer = self._unanswered.pop(message.number(Tag.REQUEST), None) if message else None
        if answer is not None and not answer.cancelled():
            answer.set_result(message)
        return answer is not None

    async def _receive(self, reader: asyncio.StreamReader) -> None:
        decoder = wire.FrameDecoder()
        unexplained_bytes = 0
        try:
            while chunk := await reader.read(64 << 10):
                unexplained_bytes += len(chunk)
                with self.ration.charging():
                    messages = decoder.feed(chunk)
                for message in messages:
                    if self._deliver(message):
                        self._in_step, unexplained_bytes = True, 0
                    elif self._in_step:  # before the first answer come an earlier connection's leftovers
                        self.close("the VM sent something that was not asked for")
                        return
                if self._in_step and unexplained_bytes > wire.MAX_ANSWER_SIZE:
                    self.close("the VM sent an answer that is too long")
                    return
                await self.ration.wait()
        except OSError:
            pass
        self.close("the connection to the VM was closed")
