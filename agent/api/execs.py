"""Routes that run a command in a VM. This node remembers how far its input and output have got, so the
command carries on when the VM moves or its agent restarts.
"""

import asyncio
import contextlib
import secrets

from aiohttp import web

from agent.api.exchange import OutputStream, output_stream, parse, refresh_if_possible
from agent.peers import vm_calls
from agent.peers.owners import Owners
from agent.vms.local import KILLED
from swarm.api.streams import EXEC_HEADER, ExecRequest
from swarm.errors import Conflict, HostError, InvalidInput, NotFound
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.lookup import find_vm
from swarm.store import Store
from swarm.tasks import cancel, first_of
from swarm.validation import check_process

INPUT_PART_BYTES = 256 << 10
MAX_UNWRITTEN_BYTES = 4 << 20  # a guest holds a process back at an eighth of this


class _Exec:
    def __init__(self, vm_id: str, request: ExecRequest) -> None:
        self.id = secrets.randbits(62) + 1
        self.has_input_open = request.stdin
        self.ended = asyncio.Event()
        self._vm_id = vm_id
        self._start: ExecRequest | None = request
        self._output_offset = 0
        self._unwritten: asyncio.Queue[vm_calls.ExecOutput | None] = asyncio.Queue()
        self._written_offset = 0
        self._wrote = asyncio.Event()
        self._input_offset = 0
        self._input: bytes | None = None
        self._input_offered = asyncio.Event()
        self._input_taken = asyncio.Event()

    def _request(self, version: int) -> vm_calls.AttachExec:
        return vm_calls.AttachExec(self._vm_id, version, self.id, self._output_offset, self._start)

    async def feed(self, data: bytes) -> None:
        """Returns once the guest has taken `data`. Empty data ends the input."""
        self._input = data
        self._input_taken.clear()
        self._input_offered.set()
        await self._input_taken.wait()

    async def run(self, owners: Owners, stream: OutputStream) -> None:
        """The client is written to in a task of its own: one that stalls must not look like one that left."""
        writing = asyncio.create_task(self._write(stream))
        try:
            try:
                stream.exit_code = await owners.follow(self._vm_id, self._request, self._converse)
            except (Conflict, NotFound):
                if self._start:
                    raise
                stream.exit_code = KILLED  # the VM ended under it
            self._unwritten.put_nowait(None)
            await writing
        finally:
            await cancel(writing)

    async def _write(self, stream: OutputStream) -> None:
        while output := await self._unwritten.get():
            await stream.write(output.chunks)
            self._written_offset = output.end
            self._wrote.set()

    async def _converse(self, link: Link) -> int:
        await link.expect(vm_calls.ExecStarted)
        self._start = None
        # The last link may have broken before these got through.
        self._wrote.set()
        self._input_offered.set()
        return await first_of(self._receive(link), self._send_input(link), self._acknowledge(link))

    async def _acknowledge(self, link: Link) -> int:
        while True:
            await self._wrote.wait()
            self._wrote.clear()
            await link.send(vm_calls.OutputTaken(self._written_offset))

    async def _send_input(self, link: Link) -> int:
        while True:
            await self._input_offered.wait()
            self._input_offered.clear()
            if self._input is not None:
                await link.send(vm_calls.ExecInput(self._input_offset, self._input))

    async def _receive(self, link: Link) -> int:
        while True:
            message = await link.receive()
            if isinstance(message, vm_calls.InputTaken) and self._input is not None:
                self._input_offset += len(self._input)
                self._input = None
                self._input_taken.set()
            elif isinstance(message, vm_calls.ExecOutput):
                if self._output_offset - self._written_offset > MAX_UNWRITTEN_BYTES:
                    raise HostError("the VM sends output without waiting for it to be read; recreate it")
                self._output_offset = message.end
                self._unwritten.put_nowait(message)
                if message.exit_code is not None:
                    with contextlib.suppress(BrokenStream):
                        await link.send(vm_calls.ReleaseExec())
                    return message.exit_code


class ExecRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners
        self._running: dict[str, _Exec] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/vms/{vm}/exec", self._exec), web.post("/execs/{exec}/stdin", self._stdin)]

    async def _exec(self, request: web.Request) -> web.StreamResponse:
        body = await parse(request, ExecRequest)
        if not body.command:
            raise InvalidInput("no command given")
        check_process((*body.command, body.user, body.workdir), body.env)
        await refresh_if_possible(request, self._store)
        vm = find_vm(self._store.state, request.match_info["vm"])
        if vm.state != "running":
            raise Conflict(f"{vm.name} is not running: it is {vm.state}")
        process = _Exec(vm.id, body)
        self._running[str(process.id)] = process
        try:
            async with output_stream(request, {EXEC_HEADER: str(process.id)}) as stream:
                await process.run(self._owners, stream)
        finally:
            process.ended.set()
            del self._running[str(process.id)]
        return stream.response

    async def _stdin(self, request: web.Request) -> web.Response:
        process = self._running.get(request.match_info["exec"])
        if process is None or not process.has_input_open:
            raise NotFound("no such exec is waiting for input on this node")
        process.has_input_open = False

        async def copy() -> None:
            async for data in request.content.iter_chunked(INPUT_PART_BYTES):
                await process.feed(data)
            await process.feed(b"")

        async def until_ended() -> None:
            await process.ended.wait()

        await first_of(copy(), until_ended())
        return web.Response(status=204)
