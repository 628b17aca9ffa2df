"""The route that streams a VM's output, from whichever node has it."""

import contextlib

from aiohttp import web

from agent.api.exchange import OutputStream, flag, output_stream, refresh_if_possible
from agent.peers.owners import Owners
from agent.peers.vm_calls import LogRecords, ReadLog
from agent.vms import log as vm_log
from swarm.errors import Conflict, NotFound
from swarm.link import Link
from swarm.lookup import find_vm
from swarm.store import Store

END_TIMEOUT = 5


class _Reader:
    def __init__(self, stream: OutputStream) -> None:
        self._stream = stream
        self.cursor = 0

    async def relay(self, link: Link) -> None:
        while isinstance(message := await link.receive(), LogRecords):
            chunks = []
            if self.cursor and message.cursor != self.cursor:
                chunks.append((vm_log.STDERR, b"ign: some output was rotated away before it was read\n"))
            for record in vm_log.decode(message.records):
                if record.kind in (vm_log.STDOUT, vm_log.STDERR):
                    chunks.append((record.kind, record.data))
                elif record.kind == vm_log.EXIT:
                    self._stream.exit_code = int(record.data)
            # Before the write, which buffers at once: an interruption while it drains must not repeat it.
            self.cursor = message.cursor + len(message.records)
            await self._stream.write(chunks)


class LogRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/vms/{vm}/logs", self._logs)]

    async def _logs(self, request: web.Request) -> web.StreamResponse:
        follow = flag(request, "follow")
        await refresh_if_possible(request, self._store)
        vm = find_vm(self._store.state, request.match_info["vm"])
        if vm.state == "lost":
            raise Conflict(f"the log of {vm.name} was lost: {vm.reason}")
        async with output_stream(request) as stream:
            reader = _Reader(stream)
            with contextlib.suppress(NotFound):  # removal ends its output
                await self._owners.follow(
                    vm.id, lambda version: ReadLog(vm.id, version, reader.cursor, follow), reader.relay
                )
            if follow:
                await self._await_end(vm.id, stream)
        return stream.response

    async def _await_end(self, vm_id: str, stream: OutputStream) -> None:
        """So that whoever has seen the output end also finds the VM ended."""
        store = self._store
        await store.until_or_timeout(
            lambda: vm_id not in store.state.vms or store.state.vms[vm_id].has_ended, END_TIMEOUT
        )
        if vm := store.state.vms.get(vm_id):
            if vm.state == "failed":
                raise Conflict(f"{vm.name} failed: {vm.reason}")
            if vm.exit_code is not None:
                stream.exit_code = vm.exit_code
