"""A process in a VM, from the node that its client talks to. This node remembers how far the input and the
output have got, so the process carries on when the VM moves or its agent restarts.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncGenerator

from agent.guest.helpers import Helper
from agent.peers import vm_calls
from agent.peers.messages import VmCall
from agent.peers.owners import Owners
from swarm.api.streams import ExecRequest
from swarm.errors import Conflict, HostError, IgniteError, NotFound
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.tasks import cancel, first_of, uninterrupted

INPUT_PART_BYTES = 256 << 10
MAX_UNREAD_BYTES = 4 << 20  # a guest holds a process back at an eighth of this
PARTING_TIMEOUT = 3
_RECORD_OVERHEAD = 13  # as in the guest, so that empty records count too

Chunks = list[tuple[int, bytes]]


class Input:
    """Bytes on their way to a process, one part at a time."""

    def __init__(self) -> None:
        self.id = secrets.randbits(62) + 1
        self._offset = 0
        self._part: bytes | None = None
        self._offered = asyncio.Event()
        self._taken = asyncio.Event()

    async def feed(self, data: bytes) -> None:
        """Returns once the guest has taken `data`. Empty data ends the input."""
        self._part = data
        self._taken.clear()
        self._offered.set()
        await self._taken.wait()

    async def send_over(self, link: Link) -> None:
        while True:
            self._offered.clear()
            if self._part is not None:  # perhaps again: the last link may have broken under it
                await link.send(vm_calls.ExecInput(self._offset, self._part))
            await self._offered.wait()

    def note_taken(self) -> None:
        if self._part is not None:
            self._offset += len(self._part)
            self._part = None
            self._taken.set()


class RemoteProcess:
    def __init__(self, owners: Owners, vm_id: str, start: ExecRequest | Helper) -> None:
        self.input = Input()
        self.id = self.input.id
        self.started = asyncio.Event()
        self.exit_code: int | None = None  # stays None if the VM ends under it
        self._owners = owners
        self._vm_id = vm_id
        self._start = start
        self._received_offset = self._read_offset = self._unread_bytes = 0
        self._unread: asyncio.Queue[vm_calls.ExecOutput | None] = asyncio.Queue()
        self._was_read = asyncio.Event()

    async def output(self) -> AsyncGenerator[Chunks, None]:
        """Runs the process. The link has a task of its own: a reader that stalls has not left."""
        following = asyncio.create_task(self._follow())
        try:
            while output := await self._unread.get():
                yield output.chunks
                self._unread_bytes -= _weight(output)
                self._read_offset = output.end
                self._was_read.set()
            await following
        finally:
            is_abandoned = not following.done()
            await cancel(following)
            # As in Docker, a command without a terminal is not hung up on. The guest gives it a minute.
            if is_abandoned and (isinstance(self._start, Helper) or self._start.tty):
                await uninterrupted(self._release())

    def _request(self, version: int) -> VmCall:
        where, is_new = (self._vm_id, version, self.id, self._received_offset), not self.started.is_set()
        if isinstance(self._start, Helper):
            return vm_calls.AttachHelper(*where, self._start if is_new else None)
        return vm_calls.AttachExec(*where, self._start if is_new else None)

    async def _follow(self) -> None:
        try:
            await self._owners.follow(self._vm_id, self._request, self._converse)
        except (Conflict, NotFound):
            if not self.started.is_set():
                raise
        finally:
            self._unread.put_nowait(None)

    async def _release(self) -> None:
        async def release(link: Link) -> None:
            await link.expect(vm_calls.ExecStarted)
            await _release_over(link)

        self.started.set()  # so that the call starts nothing
        with contextlib.suppress(IgniteError, TimeoutError):
            async with asyncio.timeout(PARTING_TIMEOUT):
                await self._owners.follow(self._vm_id, self._request, release)

    async def _converse(self, link: Link) -> None:
        await link.expect(vm_calls.ExecStarted)
        self.started.set()
        await first_of(self._receive(link), self.input.send_over(link), self._acknowledge(link))

    async def _acknowledge(self, link: Link) -> None:
        while True:
            self._was_read.clear()
            await link.send(vm_calls.OutputTaken(self._read_offset))
            await self._was_read.wait()

    async def _receive(self, link: Link) -> None:
        while self.exit_code is None:
            message = await link.receive()
            if isinstance(message, vm_calls.InputTaken):
                self.input.note_taken()
            elif isinstance(message, vm_calls.ExecOutput):
                # Counted here, and not from offsets, which are the guest's word.
                self._unread_bytes += _weight(message)
                if self._unread_bytes > MAX_UNREAD_BYTES:
                    raise HostError("the VM sends output without waiting for it to be read; recreate it")
                self._received_offset, self.exit_code = message.end, message.exit_code
                self._unread.put_nowait(message)
        with contextlib.suppress(BrokenStream):
            await link.send(vm_calls.ReleaseExec())


async def _release_over(link: Link) -> None:
    """Reads to the end, because closing a socket that holds unread output may discard the request."""
    await link.send(vm_calls.ReleaseExec())
    with contextlib.suppress(BrokenStream):
        while True:
            await link.receive()


def _weight(output: vm_calls.ExecOutput) -> int:
    return sum(len(data) + _RECORD_OVERHEAD for _, data in output.chunks)
