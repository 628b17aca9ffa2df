"""Carries out the operations that the log gives one VM. Each saves its present as a snapshot."""

import asyncio
import contextlib
import functools
import logging
import os
import time
from collections.abc import Coroutine
from typing import Any

import msgspec

from agent.guest import Guest, GuestLost
from agent.qemu import Machine
from agent.snapshots.capture import Capture
from agent.snapshots.chores import flush_files
from agent.snapshots.manifest import FORMAT, MEMORY, Manifest, id_of
from agent.vms.attachment import ATTACH_TIMEOUT, GuestAttachment
from agent.vms.host import Host
from agent.vms.log import VmLog
from agent.vms.reports import Reports
from agent.vms.resources import Resources
from agent.vms.restoring import Restorer, machine_of
from swarm.commands.operations import BeginOperation, FailOperation, FinishOperation
from swarm.errors import Conflict, HostError, IgniteError
from swarm.records import Vm
from swarm.sealing import SecretsKey
from swarm.snapshots import Contents, Operation
from swarm.store import Store
from swarm.tasks import first_of

SAVE_TIMEOUT = 3600
SCHEDULE_REST = 1  # however long a snapshot takes, others get their turn
SCHEDULE_RETRY = 10
log = logging.getLogger(__name__)


def _is_over(operation: Operation, vm: Vm) -> bool:
    return vm.operation is None or vm.operation.id != operation.id


class Operations:
    def __init__(
        self,
        store: Store,
        host: Host,
        resources: Resources,
        reports: Reports,
        output: VmLog,
        restorer: Restorer,
    ) -> None:
        self._store = store
        self._host = host
        self._resources = resources
        self._reports = reports
        self._output = output
        self._restorer = restorer

    async def serve(self, attachment: GuestAttachment) -> Operation:
        """While the VM runs. Returns an operation for `halt`, which needs the guest to itself."""
        while True:
            await first_of(self._reports.until(lambda vm: vm.operation), self._keep_schedule())
            if (operation := self._reports.record.operation) is None:
                continue
            if not operation.halts:
                await self._attempt(operation, self._save_live(operation, attachment))
            elif await self._attempt(operation, self._restorer.check_target(operation)):
                return operation

    async def halt(self, operation: Operation) -> None:
        """Returns once the log has decided. The machine may be paused even if the operation has failed."""
        await self._attempt(operation, self._save_halted(operation))

    async def serve_at_rest(self) -> None:
        """The operation, if any, of a VM that is stopped or hibernated."""
        if operation := self._reports.record.operation:
            await self._attempt(operation, self._save_at_rest(operation))

    async def call_off(self) -> None:
        """Before a machine that was found paused may resume: an earlier agent may have said it is saved."""
        if operation := self._reports.record.operation:
            await self._fail(operation, "the node's agent was interrupted; try again")

    async def _attempt(self, operation: Operation, work: Coroutine[Any, Any, None]) -> bool:
        """Whether the operation is still to be finished."""
        try:
            await first_of(work, self._reports.until(functools.partial(_is_over, operation)))
        except (IgniteError, OSError) as error:
            log.warning("a snapshot of %s failed: %s", self._reports.record.name, error)
            await self._fail(operation, str(error))
        return not _is_over(operation, self._reports.record)

    async def _fail(self, operation: Operation, reason: str) -> None:
        vm_id = self._reports.record.id
        await self._store.insist(FailOperation(vm_id=vm_id, operation_id=operation.id, reason=reason[:1000]))
        await self._reports.until(functools.partial(_is_over, operation))

    async def _finish(self, operation: Operation, contents: Contents | None) -> None:
        vm_id = self._reports.record.id
        await self._store.insist(FinishOperation(vm_id=vm_id, operation_id=operation.id, contents=contents))
        await self._reports.until(functools.partial(_is_over, operation))

    async def _keep_schedule(self) -> None:
        while True:
            await self._reports.until(lambda vm: vm.spec.snapshots.interval and vm.is_serving and not vm.move)
            vm = self._reports.record
            interval, last = vm.spec.snapshots.interval, max(vm.last_scheduled, vm.started or 0)
            await asyncio.sleep(max(SCHEDULE_REST, min(interval, last + interval - time.time())))
            try:
                await self._host.snapshots.tidy(vm.id)  # or frequent snapshots would leave no time for it
                operation = Operation(id=os.urandom(16).hex(), cause="schedule")
                await self._store.write(BeginOperation(vm_id=vm.id, operation=operation))
            except (IgniteError, OSError) as error:
                log.warning("the automatic snapshot of %s must wait: %s", vm.name, error)
            await asyncio.sleep(SCHEDULE_RETRY)

    @property
    def _machine(self) -> Machine:
        if self._resources.machine is None:
            raise Conflict(f"{self._reports.record.name} is starting; try again")
        return self._resources.machine

    async def _save_live(self, operation: Operation, attachment: GuestAttachment) -> None:
        guest = await attachment.until_attached()
        async with self._host.snapshots.turns:
            await flush_files(guest)
            await self._save(operation, self._machine, guest)

    async def _save_halted(self, operation: Operation) -> None:
        machine = self._machine
        with (
            contextlib.suppress(GuestLost),  # a guest that hangs is a good reason to go back in time
            contextlib.closing(await Guest.connect(machine.guest_socket, 2 * ATTACH_TIMEOUT)) as guest,
        ):
            if self._reports.record.volumes:  # they may stay as they are now, so they must lack no write
                await guest.set_frozen(True)
            await flush_files(guest)
        await machine.halt()
        await self._save(operation, machine)

    async def _save_at_rest(self, operation: Operation) -> None:
        await self._restorer.check_target(operation)
        vm = self._reports.record
        if vm.restore:
            await self._finish(operation, None)
            return
        if operation.has_volumes:
            await self._host.volumes.provide(self._store.state, vm)
        async with self._host.snapshots.turns:
            await self._save(operation, None)

    async def _save(self, operation: Operation, machine: Machine | None, live: Guest | None = None) -> None:
        vm, output_offset = self._reports.record, self._output.guest_offset
        sealed_key = await self._sealed_key(vm)
        disks = self._resources.disks[: None if operation.has_volumes else 1]
        async with self._host.snapshots.shelf(vm.id) as shelf:
            try:
                async with asyncio.timeout(SAVE_TIMEOUT):
                    key = await self._host.snapshots.key(sealed_key)
                    capture = Capture(shelf, vm.spec, self._host.vmm, disks, key)
                    parts = await (
                        capture.live(machine, live) if machine and live else capture.still(machine)
                    )
            except TimeoutError:
                raise HostError(f"it took over {SAVE_TIMEOUT} s; check the node's disk") from None
            manifest = Manifest(
                format=FORMAT,
                vm_name=vm.name,
                operation_id=operation.id,
                created=time.time(),
                platform=msgspec.to_builtins(self._resources.intent.platform),
                host_kernel=os.uname().release,
                machine=machine_of(self._store.state, vm, vm.cards),
                spec=msgspec.to_builtins(vm.spec),
                cards=vm.cards,
                parts=parts,
                output_offset=output_offset,
            )
            await shelf.commit(encoded := manifest.encode())
            contents = Contents(
                id=id_of(encoded),
                size=shelf.added_bytes + len(encoded),
                has_memory=MEMORY in parts,
                volume_mib=tuple(part.size >> 20 for part in manifest.volumes),
                sealed_key=sealed_key,
            )
            await self._finish(operation, contents)

    async def _sealed_key(self, vm: Vm) -> bytes:
        """One for the whole history, or its snapshots would have nothing in common."""
        if not vm.spec.secrets:
            return b""
        if history := self._store.state.snapshots_of(vm.id):
            return history[-1].sealed_key
        return await self._host.snapshots.seal_key(SecretsKey())
