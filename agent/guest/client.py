"""The operations of a guest's init. The guest keeps all state, so a new connection can carry on."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterable
from pathlib import Path

from agent.guest.channel import Channel, GuestLost
from agent.guest.contract import BootContract, contract_fields
from agent.guest.processes import ProcessSpec, process_fields
from agent.guest.records import Exit, Output, RecordDecoder
from agent.guest.wire import Field, Kind, Message, Tag
from swarm.errors import Conflict, InvalidInput

WORKLOAD = 0

_ANSWER_TIMEOUT = 120.0
_INPUT_CHUNK = 128 << 10
_MAX_SIGNAL = 64


class Guest:
    """Every coroutine raises GuestLost once the connection is over, and NotFound for an unknown process."""

    def __init__(self, channel: Channel, greeting: Message) -> None:
        self._channel = channel
        self._readers: dict[int, RecordDecoder] = {}
        self.contract_version = greeting.number(Tag.VERSION)
        self.booted = bool(greeting.number(Tag.BOOTED))

    @classmethod
    async def connect(cls, socket_path: Path, timeout: float) -> "Guest":
        """Waits for init to answer. A VM serves one connection at a time: close the previous one first."""
        channel = await Channel.open(socket_path)
        try:
            async with asyncio.timeout(timeout):
                return cls(channel, await channel.greet())
        except BaseException as error:
            channel.close("the handshake with the VM failed")
            if isinstance(error, TimeoutError):
                raise GuestLost(f"the VM's init did not answer within {timeout:g} s") from None
            raise

    async def boot(self, contract: BootContract) -> None:
        """Returns once the workload runs. A repeat gives the first outcome again."""
        await self._request(Kind.BOOT, *contract_fields(contract))
        self.booted = True

    async def configure(self, fields: Iterable[Field]) -> None:
        await self._request(Kind.CONFIGURE, *fields)

    async def start_exec(self, process_id: int, spec: ProcessSpec) -> None:
        """Repeating it starts nothing new until the process has been released."""
        if not 0 < process_id < 1 << 63:
            raise InvalidInput(f"{process_id} is not an exec id; choose a positive number of up to 63 bits")
        await self._request(Kind.EXEC, (Tag.PROCESS, process_id), *process_fields(spec))

    async def output(self, process_id: int, offset: int) -> AsyncGenerator[list[Output | Exit], None]:
        """Yields the records from `offset` on, leaving out acknowledged ones. The last is always an Exit.

        A later call for the same process makes this one raise Conflict. An exec is attached while one runs.
        """
        decoder = self._readers[process_id] = RecordDecoder(offset)
        try:
            while self._readers.get(process_id) is decoder:
                position = [(Tag.PROCESS, process_id), (Tag.OFFSET, decoder.next_offset)]
                answer = await self._channel.request(Kind.READ, position, timeout=None)
                try:
                    records = decoder.feed(answer.number(Tag.OFFSET), answer.data(Tag.DATA))
                except ValueError as error:
                    raise self._channel.close(f"the VM sent {error}") from None
                if records:
                    yield records
                    if isinstance(records[-1], Exit):
                        return
            raise Conflict("another reader has taken over this output")
        finally:
            if self._readers.get(process_id) is decoder:
                del self._readers[process_id]
                self._channel.notify(Kind.DETACH, [(Tag.PROCESS, process_id)])

    def acknowledge(self, process_id: int, offset: int) -> None:
        """Lets the guest drop the output before `offset`. Too much unacknowledged blocks a process."""
        self._channel.notify(Kind.ACKNOWLEDGE, [(Tag.PROCESS, process_id), (Tag.OFFSET, offset)])

    async def write_input(self, process_id: int, offset: int, data: bytes) -> None:
        """`offset` counts the bytes before `data`. Waits for as long as the process does not read."""
        for start in range(0, len(data), _INPUT_CHUNK):
            fields: list[Field] = [
                (Tag.PROCESS, process_id),
                (Tag.OFFSET, offset + start),
                (Tag.DATA, data[start : start + _INPUT_CHUNK]),
            ]
            await self._channel.request(Kind.WRITE, fields, timeout=None)

    async def close_input(self, process_id: int) -> None:
        await self._request(Kind.CLOSE_INPUT, (Tag.PROCESS, process_id))

    async def signal(self, process_id: int, number: int) -> None:
        """Does nothing to a process that has ended."""
        if not 0 < number <= _MAX_SIGNAL:
            raise InvalidInput(f"{number} is not a signal; signals are 1 to {_MAX_SIGNAL}")
        await self._request(Kind.SIGNAL, (Tag.PROCESS, process_id), (Tag.SIGNAL, number))

    async def release(self, process_id: int) -> None:
        """Forgets an exec. If it still runs, its pipes close and its process group gets SIGHUP."""
        await self._request(Kind.RELEASE, (Tag.PROCESS, process_id))

    async def set_clock(self) -> None:
        await self._request(Kind.SET_CLOCK, (Tag.TIME, time.time_ns()))

    def close(self) -> None:
        self._channel.close("the connection to the VM was closed")

    async def _request(self, kind: Kind, *fields: Field) -> None:
        await self._channel.request(kind, fields, _ANSWER_TIMEOUT)
