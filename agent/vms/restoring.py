"""Makes one copy of a VM go on from a snapshot.

Until the intent says that it is done, the machine is on no network and counts for nothing, so the work can
be cut short anywhere and begun again.
"""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from msgspec.structs import replace

from agent.guest import Guest
from agent.guest.contract import renewal_fields
from agent.qemu import Machine
from agent.snapshots.depot import Opened
from agent.snapshots.manifest import FORMAT, Manifest, Part, disk_part, machine_hash
from agent.snapshots.memory import load_memory
from agent.snapshots.packs import Packs
from agent.snapshots.parts import is_same_disk, write_disk
from agent.vms.contract import boot_contract
from agent.vms.host import Host
from agent.vms.lease import Lease
from agent.vms.log import VmLog
from agent.vms.reports import Reports
from agent.vms.resources import Resources
from swarm.commands.images import existing_image, images_of
from swarm.commands.operations import AbandonRestore, keeps_memory
from swarm.commands.snapshots import existing_snapshot
from swarm.errors import Conflict, NotFound
from swarm.host.files import sync_directory
from swarm.platforms import restore_mismatch
from swarm.records import Vm
from swarm.snapshots import Operation, Restore
from swarm.state import State
from swarm.store import Store

LOAD_TIMEOUT = 3600
ANSWER_TIMEOUT = 60
log = logging.getLogger(__name__)


def machine_of(state: State, vm: Vm, cards: int) -> str:
    sizes = [vm.spec.disk_mib, *(state.volumes[key].size_mib for key in vm.volumes if key in state.volumes)]
    return machine_hash(
        vm.spec, cards, existing_image(state, vm.spec.image_digest).image.rootfs.digest, sizes
    )


def _put_disks(packs: Packs, disks: Mapping[Path, Part]) -> None:
    """Blocks. None is replaced until all are written, so a full disk changes nothing."""
    drafts = {
        path.with_name(f".{path.name}.draft"): path
        for path, part in disks.items()
        if not is_same_disk(packs, part, path)
    }
    try:
        for draft, path in drafts.items():
            write_disk(packs, disks[path], draft)
        for draft, path in drafts.items():
            draft.replace(path)
            sync_directory(path.parent)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


class Restorer:
    def __init__(
        self,
        store: Store,
        host: Host,
        resources: Resources,
        reports: Reports,
        output: VmLog,
        lease: Lease | None,
    ) -> None:
        self._store = store
        self._host = host
        self._resources = resources
        self._reports = reports
        self._output = output
        self._lease = lease

    async def _obtain_images(self, vm: Vm) -> None:
        """Its kernel's too: saved memory does not boot from that, but must be held to its signature."""
        for digest in images_of(vm.spec):
            await self._host.images.ensure(existing_image(self._store.state, digest))

    async def check_target(self, operation: Operation) -> None:
        """So that most journeys that would fail never disturb the VM."""
        if operation.halts:
            await self._obtain_images(self._reports.record)
        if operation.target:
            target, choices = existing_snapshot(self._store.state, operation.target), operation.choices
            trial = Restore(
                snapshot_id=target.id,
                serial=0,
                operation_id=operation.id,
                memory=keeps_memory(target, choices, volumes_too=operation.volumes_too),
                volumes=operation.volumes_too,
                allow_incompatible=choices.allow_incompatible,
            )
            async with self._admitted(self._reports.record, trial):
                pass

    @contextlib.asynccontextmanager
    async def _admitted(self, vm: Vm, restore: Restore) -> AsyncIterator[Opened]:
        """The gate: the digests of all that is to be used, and then whether the memory can run here."""

        def is_a_disk_in_use(part: str) -> bool:
            return part == disk_part(0) or (restore.volumes and part.startswith("volume"))

        snapshot = existing_snapshot(self._store.state, restore.snapshot_id)
        async with self._host.snapshots.open(
            snapshot, None if restore.memory else is_a_disk_in_use
        ) as opened:
            if restore.memory:
                self._check_fits(vm, opened.manifest, restore.allow_incompatible)
            yield opened

    def _check_fits(self, vm: Vm, manifest: Manifest, allow_incompatible: bool) -> None:
        state = self._store.state
        if manifest.machine != machine_of(state, vm, manifest.cards):
            raise Conflict(
                "the snapshot's machine or image is not the one that it would get here; "
                "--disk-only boots from its disk"
            )
        formats, node = (manifest.format, FORMAT), state.node_name(self._store.node_id)
        if mismatch := restore_mismatch(formats, manifest.vm_platform, self._host.platform, node):
            if not allow_incompatible:
                raise Conflict(mismatch)
            log.warning("restoring %s as told, although %s", vm.name, mismatch)

    async def put_disks(self, vm: Vm, *, incoming: bool = False) -> None:
        """For a hibernated VM, which may be stopped without ever resuming."""
        assert vm.restore
        async with self._admitted(vm, replace(vm.restore, memory=False)) as opened:
            await self._put_disks(vm, vm.restore, opened, incoming)

    async def _put_disks(self, vm: Vm, restore: Restore, opened: Opened, incoming: bool = False) -> None:
        volumes, manifest = self._host.volumes, opened.manifest
        await self._resources.begin_restore(vm)
        await (volumes.expect if incoming else volumes.provide)(self._store.state, vm)
        parts = [manifest.parts[disk_part(0)], *(manifest.volumes if restore.volumes else ())]
        await opened.shelf.run(_put_disks, dict(zip(self._resources.disks, parts, strict=False)))

    async def arrive(self, vm: Vm) -> None:
        """Brings all of a hibernated VM to the destination of its move, but for its log."""
        assert vm.restore
        await self._obtain_images(vm)
        async with self._admitted(vm, vm.restore) as opened:
            await self._put_disks(vm, vm.restore, opened, incoming=True)

    async def restore(self, restore: Restore) -> None:
        """Leaves the machine running or, without the memory, the disks ready to boot."""
        vm = self._reports.record
        if self._lease:
            self._lease.forget_watchdog()
        async with self._admitted(vm, restore) as opened:
            await self._put_disks(vm, restore, opened)
            if restore.memory:
                await self._renew(await self._load(vm, restore, opened), vm, restore)
                await self._output.resume_at(opened.manifest.output_offset)
        await self._resources.finish_restore(self._store.state, vm, restore.serial)

    async def _load(self, vm: Vm, restore: Restore, opened: Opened) -> Machine:
        state, own = self._store.state, self._host.platform
        key = await self._host.snapshots.key(existing_snapshot(state, restore.snapshot_id).sealed_key)
        platform = replace(
            opened.manifest.vm_platform, vmm_version=own.vmm_version, accelerator=own.accelerator
        )
        machine = await self._resources.launch_unwired(state, vm, platform)

        async def take(source: socket.socket) -> None:
            await machine.load(source, LOAD_TIMEOUT)

        await load_memory(opened.shelf, opened.manifest.parts, key, take)
        return machine

    async def _renew(self, machine: Machine, vm: Vm, restore: Restore) -> None:
        if self._lease:
            await self._lease.guard(machine.process)
        await machine.resume()
        with contextlib.closing(await Guest.connect(machine.guest_socket, ANSWER_TIMEOUT)) as guest:
            try:
                await guest.renew(renewal_fields(boot_contract(self._store.state, vm), restore.is_branch))
            except Conflict:
                if restore.is_branch:
                    raise Conflict(
                        "its guest is from an older release, and cannot take a new name; use --disk-only"
                    ) from None

    async def abandon(self, vm: Vm, error: Exception) -> None:
        assert vm.restore
        log.warning("cannot restore %s: %s", vm.name, error)
        with contextlib.suppress(Conflict, NotFound):
            await self._store.insist(
                AbandonRestore(vm_id=vm.id, serial=vm.restore.serial, reason=str(error)[:1000])
            )
        await self._reports.until(lambda now: now.restore != vm.restore)
