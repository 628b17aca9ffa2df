"""The operations of a guest's init. The guest keeps all state, so a new connection can carry on."""

import asyncio
import struct
import time
from collections.abc import AsyncGenerator, Iterable
from pathlib import Path

import msgspec

from agent.guest.channel import Channel, GuestLost
from agent.guest.contract import BootContract, contract_fields
from agent.guest.helpers import Helper, helper_fields
from agent.guest.processes import ProcessSpec, process_fields, size_fields
from agent.guest.records import Exit, Output, RecordDecoder
from agent.guest.wire import Field, Kind, Message, Tag
from swarm.errors import Conflict, InvalidInput

WORKLOAD = 0

_ANSWER_TIMEOUT = 120.0
_INPUT_CHUNK = 128 << 10
_MAX_SIGNAL = 64


class Sockets(msgspec.Struct, frozen=True):
    """TCP as seen from outside the VM: the ports that accept, and the unfinished connections to them."""

    listening: frozenset[int]
    busy: int


class Guest:
    """Every coroutine raises GuestLost once the connection is over, and NotFound for an unknown process."""

    def __init__(self, channel: Channel, greeting: Message) -> None:
        self._channel = channel
        self._readers: dict[int, RecordDecoder] = {}
        self.contract_version = greeting.number(Tag.VERSION)
        self._level = greeting.number(Tag.LEVEL)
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

    async def renew(self, fields: Iterable[Field]) -> None:
        """For a guest that was restored. Its execs belong to the past, and can no longer be reached."""
        await self._request(Kind.RENEW, *fields)

    async def start_exec(self, process_id: int, spec: ProcessSpec | Helper) -> None:
        """Repeating it starts nothing new until the process has been released."""
        if not 0 < process_id < 1 << 63:
            raise InvalidInput(f"{process_id} is not an exec id; choose a positive number of up to 63 bits")
        if isinstance(spec, Helper) or spec.tty:
            self._require_level(1)
        fields = helper_fields(spec) if isinstance(spec, Helper) else process_fields(spec)
        await self._request(Kind.EXEC, (Tag.PROCESS, process_id), *fields)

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
                    with self._channel.ration.charging():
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

    async def write_input(self, process_id: int, offset: int, data: bytes, writer: int = 0) -> None:
        """`offset` counts this writer's bytes before `data`. Waits for as long as the process does not read.

        A new writer takes the input over, and the one before it then gets Conflict.
        """
        for start in range(0, len(data), _INPUT_CHUNK):
            fields: list[Field] = [
                (Tag.PROCESS, process_id),
                (Tag.WRITER, writer),
                (Tag.OFFSET, offset + start),
                (Tag.DATA, data[start : start + _INPUT_CHUNK]),
            ]
            await self._channel.request(Kind.WRITE, fields, timeout=None)

    async def close_input(self, process_id: int) -> None:
        await self._request(Kind.CLOSE_INPUT, (Tag.PROCESS, process_id))

    async def signal(self, process_id: int, number: int, *, group: bool = False) -> None:
        """Does nothing to a process that has ended. An init of level 0 signals only the leader of a group."""
        if not 0 < number <= _MAX_SIGNAL:
            raise InvalidInput(f"{number} is not a signal; signals are 1 to {_MAX_SIGNAL}")
        await self._request(
            Kind.SIGNAL, (Tag.PROCESS, process_id), (Tag.SIGNAL, number), (Tag.WHOLE_GROUP, group)
        )

    async def resize(self, process_id: int, size: tuple[int, int]) -> None:
        """Does nothing to a process that has no terminal."""
        await self._request(Kind.RESIZE, (Tag.PROCESS, process_id), *size_fields(size))

    async def set_frozen(self, frozen: bool) -> None:
        """Stops or resumes the workload and the execs, unseen by them. Init and its helpers go on."""
        await self._request(Kind.FREEZE, (Tag.FROZEN, frozen))

    async def sockets(self) -> Sockets:
        answer = await self._channel.request(Kind.SOCKETS, (), _ANSWER_TIMEOUT)
        with self._channel.ration.charging():
            ports = answer.data(Tag.DATA)
            listening = frozenset(struct.unpack_from(f"<{len(ports) // 2}H", ports))
        return Sockets(listening, answer.number(Tag.COUNT))

    async def release(self, process_id: int) -> None:
        """Forgets an exec. If it still runs, its pipes close and its process group gets SIGHUP."""
        await self._request(Kind.RELEASE, (Tag.PROCESS, process_id))

    async def set_clock(self) -> None:
        await self._request(Kind.SET_CLOCK, (Tag.TIME, time.time_ns()))

    def close(self) -> None:
        self._channel.close("the connection to the VM was closed")

    def _require_level(self, level: int) -> None:
        """An older init refuses a request that it does not know, but skips a tag that it does not know."""
        if self._level < level:
            raise Conflict("this VM was started by an older release of Ignite; restart the VM")

    async def _request(self, kind: Kind, *fields: Field) -> None:
        await self._channel.request(kind, fields, _ANSWER_TIMEOUT)
