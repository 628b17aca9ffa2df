"""Routes that run a command in a VM. This node remembers how far its input and output have got, so the
command carries on when the VM moves or its agent restarts.
"""

import asyncio
import contextlib
import secrets

from aiohttp import web

from agent.api.exchange import OutputStream, output_stream, parse, refresh_if_possible
from agent.peers import messages
from agent.peers.owners import Owners
from agent.vms.local import KILLED
from swarm.api import EXEC_HEADER, ExecRequest
from swarm.errors import Conflict, InvalidInput, NotFound
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.lookup import find_vm
from swarm.store import Store
from swarm.tasks import first_of
from swarm.validation import check_process

INPUT_PART_BYTES = 256 << 10


class _Exec:
    def __init__(self, vm_id: str, request: ExecRequest) -> None:
        self.id = secrets.randbits(62) + 1
        self.has_input_open = request.stdin
        self.ended = asyncio.Event()
        self._vm_id = vm_id
        self._start: ExecRequest | None = request
        self._output_offset = 0
        self._input_offset = 0
        self._input: bytes | None = None
        self._input_offered = asyncio.Event()
        self._input_taken = asyncio.Event()

    @property
    def has_started(self) -> bool:
        return self._start is None

    def request(self, version: int) -> messages.AttachExec:
        return messages.AttachExec(self._vm_id, version, self.id, self._output_offset, self._start)

    async def feed(self, data: bytes) -> None:
        """Returns once the guest has taken `data`. Empty data ends the input."""
        self._input = data
        self._input_taken.clear()
        self._input_offered.set()
        await self._input_taken.wait()

    async def converse(self, link: Link, stream: OutputStream) -> int:
        await link.expect(messages.ExecStarted)
        self._start = None
        if self._input is not None:
            self._input_offered.set()  # the last link broke before it was confirmed
        return await first_of(self._receive(link, stream), self._send_input(link))

    async def _send_input(self, link: Link) -> int:
        while True:
            await self._input_offered.wait()
            self._input_offered.clear()
            if self._input is not None:
                await link.send(messages.ExecInput(self._input_offset, self._input))

    async def _receive(self, link: Link, stream: OutputStream) -> int:
        while True:
            message = await link.receive()
            if isinstance(message, messages.InputTaken) and self._input is not None:
                self._input_offset += len(self._input)
                self._input = None
                self._input_taken.set()
            elif isinstance(message, messages.ExecOutput):
                # Before the write, which buffers at once: an interruption while it drains must not repeat it.
                self._output_offset, stream.exit_code = message.end, message.exit_code
                await stream.write(message.chunks)
                if message.exit_code is not None:
                    with contextlib.suppress(BrokenStream):
                        await link.send(messages.ReleaseExec())
                    return message.exit_code
                await link.send(messages.OutputTaken(message.end))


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
                try:
                    await self._owners.follow(
                        vm.id, process.request, lambda link: process.converse(link, stream)
                    )
                except (Conflict, NotFound):
                    if not process.has_started:
                        raise
                    if stream.exit_code is None:
                        stream.exit_code = KILLED  # the VM ended under it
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
