"""The routes behind `ign top` and `ign stats`."""

import asyncio
import contextlib
import os
from typing import Annotated, TypeVar

import msgspec
from aiohttp import web

from agent.api.exchange import requested_vm
from agent.api.routing import Route, get
from agent.guest.helpers import Helper, Job
from agent.peers.owners import Owners
from agent.remote.helpers import helper_output, helper_process
from swarm.api.usage import ProcessView, UsageView
from swarm.errors import Conflict, HostError, Unavailable
from swarm.records import Vm
from swarm.store import Store

T = TypeVar("T")
MAX_REPORT_BYTES = 8 << 20
MAX_PROCESSES = 32768
REPORT_TIMEOUT = 30
_PTS_MAJOR = 136

_Count = Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)]
_Bytes = Annotated[str, msgspec.Meta(max_length=4096)]  # a character for each


class _Process(msgspec.Struct):
    pid: _Count
    parent: _Count
    user: _Bytes
    terminal: Annotated[int, msgspec.Meta(ge=0, le=(1 << 32) - 1)]
    cpu_ms: _Count
    age_ms: Annotated[int, msgspec.Meta(ge=0, le=1 << 40)]
    memory_bytes: _Count
    command: _Bytes


class _Usage(msgspec.Struct):
    cpu_ms: _Count
    recent_cpu_ms: _Count
    recent_ms: Annotated[int, msgspec.Meta(gt=0, le=1 << 40)]
    memory_bytes: _Count
    received_bytes: _Count
    sent_bytes: _Count
    read_bytes: _Count
    written_bytes: _Count
    pids: _Count


_PROCESSES = msgspec.json.Decoder(Annotated[list[_Process], msgspec.Meta(max_length=MAX_PROCESSES)])
_USAGE = msgspec.json.Decoder(_Usage)


def _text(characters: str) -> str:
    return characters.encode("latin-1", "replace").decode(errors="replace")


def _process_view(process: _Process) -> ProcessView:
    major, minor = os.major(process.terminal), os.minor(process.terminal)
    return ProcessView(
        pid=process.pid,
        parent=process.parent,
        user=_text(process.user),
        terminal=f"pts/{minor}" if major == _PTS_MAJOR else f"{major}:{minor}" if major else None,
        cpu_seconds=process.cpu_ms / 1000,
        age_seconds=process.age_ms / 1000,
        memory_bytes=process.memory_bytes,
        command=_text(process.command).rstrip("\0").replace("\0", " "),
    )


async def _report(owners: Owners, vm: Vm, job: Job, decoder: msgspec.json.Decoder[T]) -> T:
    content = bytearray()
    parts = helper_output(helper_process(owners, vm, Helper(job)), vm)
    try:
        async with asyncio.timeout(REPORT_TIMEOUT), contextlib.aclosing(parts):
            async for part in parts:
                content += part
                if len(content) > MAX_REPORT_BYTES:
                    raise HostError(f"the report from {vm.name} exceeds {MAX_REPORT_BYTES >> 20} MiB")
        return decoder.decode(content)
    except TimeoutError:
        raise Unavailable(
            f"{vm.name} did not answer within {REPORT_TIMEOUT} s; it may be overloaded"
        ) from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise HostError(f"{vm.name} sent a report that makes no sense; restart the VM") from None


async def read_processes(owners: Owners, vm: Vm) -> list[ProcessView]:
    if vm.state != "running":
        raise Conflict(f"{vm.name} is not running: it is {vm.state}")
    return [_process_view(process) for process in await _report(owners, vm, Job.PROCESSES, _PROCESSES)]


async def read_usage(owners: Owners, vm: Vm) -> UsageView:
    if vm.state != "running":
        return UsageView(id=vm.id, name=vm.name)
    usage, limit = await _report(owners, vm, Job.USAGE, _USAGE), vm.spec.memory_mib << 20
    return UsageView(
        id=vm.id,
        name=vm.name,
        cpu_percent=round(100 * min(usage.recent_cpu_ms / usage.recent_ms, float(vm.spec.vcpus)), 2),
        cpu_seconds=usage.cpu_ms / 1000,
        memory_bytes=min(usage.memory_bytes, limit),
        memory_limit_bytes=limit,
        network_received_bytes=usage.received_bytes,
        network_sent_bytes=usage.sent_bytes,
        block_read_bytes=usage.read_bytes,
        block_written_bytes=usage.written_bytes,
        pids=usage.pids,
    )


class UsageRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[Route]:
        return [
            get("/vms/{vm}/top", self._top, "List a VM's processes"),
            get("/vms/{vm}/stats", self._stats, "Measure what a VM uses, for a second"),
        ]

    async def _top(self, request: web.Request) -> list[ProcessView]:
        return await read_processes(self._owners, await requested_vm(request, self._store))

    async def _stats(self, request: web.Request) -> UsageView:
        return await read_usage(self._owners, await requested_vm(request, self._store))
