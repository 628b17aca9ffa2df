"""Routes that connect a client to a process in a VM: a new command, or the workload."""

import asyncio
import contextlib
import functools
import signal
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from aiohttp import web

from agent.api.exchange import output_stream, requested_vm
from agent.api.routing import BYTES, OUTPUT, Route, post
from agent.guest import WORKLOAD
from agent.peers import vm_calls
from agent.peers.messages import Done, VmCall
from agent.peers.owners import Owners
from agent.remote.log_reader import LogReader
from agent.remote.process import INPUT_PART_BYTES, PARTING_TIMEOUT, Input, RemoteProcess
from agent.vms.local import KILLED
from swarm.api.streams import EXEC_HEADER, AttachRequest, ExecRequest, ResizeRequest
from swarm.api.vms import SignalRequest
from swarm.errors import Conflict, IgniteError, InvalidInput, NotFound
from swarm.link import Link
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import cancel, first_of, uninterrupted
from swarm.validation import check_process


@dataclass
class _Session:
    vm_id: str
    process_id: int
    input: Input | None  # until a request claims it
    started: asyncio.Event
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class ExecRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners
        self._sessions: dict[str, _Session] = {}

    def routes(self) -> list[Route]:
        return [
            post("/vms/{vm}/exec", self._exec, "Run a command in a VM", sends=OUTPUT),
            post("/vms/{vm}/attach", self._attach, "Connect to the workload, and hold it back", sends=OUTPUT),
            post("/execs/{exec}/stdin", self._stdin, "Give an exec or a workload its input", takes=BYTES),
            post("/execs/{exec}/resize", self._resize, "Resize its terminal"),
            post("/execs/{exec}/signal", self._signal, "Signal its process group"),
        ]

    @contextlib.contextmanager
    def _registered(self, number: int, session: _Session) -> Iterator[dict[str, str]]:
        self._sessions[str(number)] = session
        try:
            yield {EXEC_HEADER: str(number)}
        finally:
            session.ended.set()
            del self._sessions[str(number)]

    async def _exec(self, request: web.Request, body: ExecRequest) -> web.StreamResponse:
        if not body.command:
            raise InvalidInput("no command given")
        check_process((*body.command, body.user, body.workdir), body.env)
        vm = await requested_vm(request, self._store)
        if vm.state != "running":
            raise Conflict(f"{vm.name} is not running: it is {vm.state}")
        if vm.paused:
            raise Conflict(f"{vm.name} is paused; `ign unpause {vm.name}` resumes it")
        process = RemoteProcess(self._owners, vm.id, body)
        session = _Session(vm.id, process.id, process.input if body.stdin else None, process.started)
        with self._registered(process.id, session) as headers:
            async with output_stream(request, headers) as stream:
                async with contextlib.aclosing(process.output()) as batches:
                    async for chunks in batches:
                        await stream.write(chunks)
                stream.exit_code = KILLED if process.exit_code is None else process.exit_code
        return stream.response

    async def _attach(self, request: web.Request, body: AttachRequest) -> web.StreamResponse:
        vm = await requested_vm(request, self._store)
        reader, typed = LogReader(self._store, self._owners, vm), Input()
        has_input = body.stdin and vm.spec.stdin
        session = _Session(vm.id, WORKLOAD, typed if has_input else None, asyncio.Event())
        with self._registered(typed.id, session) as headers:
            async with output_stream(request, headers) as stream:
                await reader.await_start()
                if not body.from_start:
                    await reader.seek(lines=0)
                elif vm.run:
                    await reader.seek(lines=None)
                session.started.set()
                feeding = [asyncio.create_task(self._feed_workload(vm, typed))] if has_input else []
                try:
                    await reader.read_without_loss(
                        lambda records: stream.write([(r.kind, r.data) for r in records])
                    )
                except (asyncio.CancelledError, ConnectionError):
                    if has_input and not vm.spec.tty:  # as in Docker, the input ends with its client
                        await uninterrupted(self._end_input(vm))
                    raise
                finally:
                    await cancel(*feeding)
                stream.exit_code = await reader.await_end()
        return stream.response

    async def _feed_workload(self, vm: Vm, source: Input) -> None:
        async def note_answers(link: Link) -> None:
            while True:
                await link.expect(vm_calls.InputTaken)
                source.note_taken()

        async def converse(link: Link) -> None:
            await link.expect(vm_calls.ExecStarted)
            await first_of(note_answers(link), source.send_over(link))

        # The workload may end before its input does, and the output's stream reports any real failure.
        with contextlib.suppress(IgniteError):
            await self._owners.follow(
                vm.id, lambda version: vm_calls.AttachInput(vm.id, version, source.id), converse
            )

    async def _end_input(self, vm: Vm) -> None:
        last = Input()
        await first_of(last.feed(b""), self._feed_workload(vm, last), asyncio.sleep(PARTING_TIMEOUT))

    async def _tell(self, request: web.Request, call: Callable[[str, int, int], VmCall]) -> None:
        """`call` is given the VM's id, the state's version and the process's id."""
        if session := self._sessions.get(request.match_info["exec"]):
            await first_of(session.started.wait(), session.ended.wait())
        if session is None or session.ended.is_set():
            raise NotFound("no such exec is running through this node")
        vm_id, process_id = session.vm_id, session.process_id
        await self._owners.follow(
            vm_id, lambda version: call(vm_id, version, process_id), lambda link: link.expect(Done)
        )

    async def _stdin(self, request: web.Request) -> None:
        session = self._sessions.get(request.match_info["exec"])
        if session is None or session.input is None:
            raise NotFound("no such exec is waiting for input on this node")
        target, session.input = session.input, None

        async def copy() -> bool:
            async for data in request.content.iter_chunked(INPUT_PART_BYTES):
                await target.feed(data)
            await target.feed(b"")
            return True

        await first_of(copy(), session.ended.wait())

    async def _resize(self, request: web.Request, body: ResizeRequest) -> None:
        await self._tell(request, functools.partial(vm_calls.ResizeTerminal, size=body.size))

    async def _signal(self, request: web.Request, body: SignalRequest) -> None:
        if not 0 < body.signal <= signal.SIGRTMAX:
            raise InvalidInput(f"{body.signal} is not a signal; signals are 1 to {signal.SIGRTMAX:d}")
        await self._tell(request, functools.partial(vm_calls.SignalExec, signal=body.signal))
