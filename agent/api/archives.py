"""The routes behind `ign cp`. A tar passes through unparsed: init makes it or unpacks it."""

import asyncio
import contextlib
import posixpath
from urllib.parse import parse_qsl

from aiohttp import web

from agent.api.exchange import flag, output_stream, requested_vm
from agent.api.routing import OUTPUT, TAR, Route, get, put
from agent.guest.helpers import Helper, Job
from agent.peers.owners import Owners
from agent.remote.helpers import SILENCE_TIMEOUT, helper_output, helper_process
from agent.remote.process import INPUT_PART_BYTES, RemoteProcess
from agent.vms.log import STDOUT
from swarm.api.streams import archive_name
from swarm.errors import InvalidInput, Unavailable
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import first_of

MAX_PATH_BYTES = 4095


def _path(request: web.Request) -> bytes:
    """Read from the raw query, because a file's name need not be UTF-8."""
    query = dict(parse_qsl(request.rel_url.raw_query_string, errors="surrogateescape"))
    path = query.get("path", "").encode(errors="surrogateescape")
    if not 0 < len(path) < MAX_PATH_BYTES or b"\0" in path:
        raise InvalidInput(f"the path in the VM must have 1 to {MAX_PATH_BYTES - 1} bytes, and no NUL")
    return posixpath.join(b"/", path)


async def _upload(request: web.Request, process: RemoteProcess, vm: Vm) -> None:
    """The client may take its time, but the guest may not."""
    try:
        while True:
            data = await request.content.read(INPUT_PART_BYTES)
            async with asyncio.timeout(SILENCE_TIMEOUT):
                await process.input.feed(data)
                if not data:
                    await asyncio.Future()  # until the helper has synced and ended
    except TimeoutError:
        raise Unavailable(f"{vm.name} took nothing for {SILENCE_TIMEOUT} s; it may be hung") from None


async def _await_success(process: RemoteProcess, vm: Vm) -> None:
    async with contextlib.aclosing(helper_output(process, vm, patience=None)) as output:
        async for _ in output:
            pass


class ArchiveRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[Route]:
        path = "/vms/{vm}/archive"
        packing = {"path": str, "follow_link": bool}
        unpacking = {"path": str, "keep_owners": bool, "one_item": bool}
        return [
            get(path, self._pack, "Copy files out of a VM, as a tar", query=packing, sends=OUTPUT),
            put(path, self._unpack, "Copy files into a VM", query=unpacking, takes=TAR),
        ]

    async def _start(self, request: web.Request, helper: Helper) -> tuple[RemoteProcess, Vm]:
        vm = await requested_vm(request, self._store)
        return helper_process(self._owners, vm, helper), vm

    async def _pack(self, request: web.Request) -> web.StreamResponse:
        path = _path(request)
        helper = Helper(Job.PACK, (path, archive_name(path)), follow_link=flag(request, "follow_link"))
        process, vm = await self._start(request, helper)
        async with output_stream(request) as stream, contextlib.aclosing(helper_output(process, vm)) as parts:
            async for part in parts:
                await stream.write([(STDOUT, part)])
        return stream.response

    async def _unpack(self, request: web.Request) -> None:
        helper = Helper(
            Job.UNPACK,
            (_path(request),),
            keep_owners=flag(request, "keep_owners"),
            is_one_item=flag(request, "one_item"),
        )
        process, vm = await self._start(request, helper)
        await first_of(_await_success(process, vm), _upload(request, process, vm))
