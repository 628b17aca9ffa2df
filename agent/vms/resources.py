"""What one copy of a VM holds on this node: a directory, a disk, taps and a QEMU process.

The intent file is written before anything else is made, and removed after everything else is gone. So
whenever the agent dies, the file says what may have to be cleaned up.
"""

import asyncio
import contextlib
import logging
import shutil
from pathlib import Path

import msgspec
from msgspec.structs import replace

from agent.guest import Guest, GuestKernel
from agent.guest.contract import rewiring_fields
from agent.guest.disk import create_blank_disk, create_disk
from agent.images.kernels import image_kernel
from agent.qemu import Cpu, Machine, MachineSpec, Nic, Share
from agent.vms.cards import Cards, Wiring, wiring_of
from agent.vms.contract import boot_contract
from agent.vms.host import Host
from agent.vms.set_aside import set_aside
from swarm.errors import Conflict, NotFound
from swarm.host.files import DamagedFile, load_record, store_record, sync_directory
from swarm.host.processes import boot_id
from swarm.images import ImageConfig
from swarm.platforms import platform_for_new_vm
from swarm.records import Attachment, Platform, Vm
from swarm.specs import VmSpec
from swarm.state import State
from swarm.tasks import uninterrupted

FORMAT_VERSION = 1
_INTENT = "vm.json"
_DISK = "disk.raw"
_NEVER_RUN = "never-run"
log = logging.getLogger(__name__)


class Intent(msgspec.Struct, frozen=True, kw_only=True):
    vm_id: str
    name: str
    cluster_id: str
    epoch: int
    is_replica: bool
    is_singleton: bool
    nics: tuple[tuple[int, str], ...]  # VNI and address
    spec: VmSpec
    image: ImageConfig
    platform: Platform  # what the running guest was started on; the node may have been upgraded since
    run: int = 0
    nic_cards: tuple[int, ...] = (0,)  # which card each of `nics` is
    volumes: tuple[str, ...] = ()
    restored: int = 0  # the serial of the last restore that was done
    is_restoring: bool = False  # any machine is then an unfinished one

    @property
    def wiring(self) -> Wiring:
        return dict(zip(self.nic_cards, self.nics, strict=False))

    def wired(self, wiring: Wiring) -> "Intent":
        return replace(self, nics=tuple(wiring.values()), nic_cards=tuple(wiring))

    @classmethod
    def of(cls, state: State, vm: Vm, epoch: int, platform: Platform) -> "Intent":
        return cls(
            vm_id=vm.id,
            name=vm.name,
            cluster_id=state.cluster.id,
            epoch=epoch,
            is_replica=vm.replica is not None,
            is_singleton=vm.is_singleton,
            nics=(),
            spec=vm.spec,
            image=state.images[vm.spec.image_digest].image.config,
            platform=platform,
            run=vm.run,
            volumes=vm.volumes,
        ).wired({} if vm.has_ended else wiring_of(state, vm))


def read_intents(root: Path) -> tuple[list[Intent], set[str]]:
    """Blocks. Also returns the names of the directories that hold a disk but no intent that can be read."""
    root.mkdir(mode=0o700, exist_ok=True)
    intents, unknown = [], set()
    for directory in filter(Path.is_dir, root.iterdir()):
        try:
            intent = load_record(directory / _INTENT, Intent, FORMAT_VERSION)
        except DamagedFile as error:
            log.error("%s", error)
            unknown.add(directory.name)
            continue
        if intent:
            intents.append(intent)
        elif (directory / _DISK).exists():
            unknown.add(directory.name)
        else:
            shutil.rmtree(directory)
    return intents, unknown


async def set_aside_unknown(directory: Path) -> None:
    if machine := await Machine.adopt(directory):
        await machine.kill()
    log.warning("the files of an unknown VM are in %s", await asyncio.to_thread(set_aside, directory))


def _without(wiring: Wiring, other: Wiring) -> Wiring:
    return {card: nic for card, nic in wiring.items() if other.get(card) != nic}


class Resources:
    def __init__(self, host: Host, intent: Intent) -> None:
        self.intent = intent
        self.directory = host.directory / intent.vm_id
        self.machine: Machine | None = None
        self._host = host
        self._adopting = asyncio.Lock()
        self._disk = self.directory / _DISK
        self._cards = Cards(host.overlay, intent.vm_id)
        self._wiring = asyncio.Lock()
        self._told: tuple[Guest, tuple[Attachment, ...]] | None = None

    @property
    def disks(self) -> list[Path]:
        """The writable ones."""
        return [self._disk, *map(self._host.volumes.disk, self.intent.volumes)]

    @property
    def has_disk(self) -> bool:
        return self._disk.exists()

    @property
    def has_never_run(self) -> bool:
        """The mark goes without a sync, to keep the pause short. So after a reboot it proves nothing."""
        try:
            return (self.directory / _NEVER_RUN).read_text() == boot_id()
        except FileNotFoundError:
            return False

    def note_first_run(self) -> None:
        (self.directory / _NEVER_RUN).unlink(missing_ok=True)

    async def adopt(self) -> None:
        async with self._adopting:
            if self.machine is None and self.directory.exists():
                self.machine = await Machine.adopt(self.directory)

    async def launch(self, state: State, *, incoming: bool, offline: bool = False) -> Machine:
        """Uses the disk that is there, if there is one. An `offline` machine has no network cards."""
        host, vm = self._host, state.vms.get(self.intent.vm_id)
        if vm is None:
            raise NotFound(f"{self.intent.name} has been removed")
        wiring = {} if offline else wiring_of(state, vm)
        # Its networks may have changed while it had no machine.
        if stale := _without(self.intent.wiring, wiring):
            await self._cards.remove(stale)
        self.intent = replace(self.intent.wired(wiring), volumes=vm.volumes)
        if not incoming:
            self.intent = replace(self.intent, platform=platform_for_new_vm(state, host.platform))
        await uninterrupted(asyncio.to_thread(self._record_intent))
        rootfs = await host.images.ensure(state.images[vm.spec.image_digest])
        kernel = await self._kernel(state, vm)
        templates = host.templates.for_kernel(kernel) if vm.spec.kernel_digest else host.templates
        await self._make_disks(state, vm, incoming)
        spec = self._machine_spec(rootfs, await self._cards.create(0 if offline else vm.cards, wiring))
        async with self._adopting:
            if incoming or vm.spec.cold_boot:
                self.machine = await Machine.launch(self.directory, spec, host.vmm, kernel, incoming)
            else:
                self.machine = await templates.launch(self.directory, spec)
        return self.machine

    async def _kernel(self, state: State, vm: Vm) -> GuestKernel:
        host, digest = self._host, vm.spec.kernel_digest
        return await image_kernel(host.images, state.images[digest], host.cache) if digest else host.kernel

    async def begin_restore(self, vm: Vm) -> None:
        await self._change_intent(replace(self.intent.wired({}), volumes=vm.volumes, is_restoring=True))

    async def launch_unwired(self, state: State, vm: Vm, platform: Platform) -> Machine:
        """Paused, for a saved state, and with all its cards on no network."""
        host = self._host
        self.intent = replace(self.intent, platform=platform)
        rootfs = await host.images.ensure(state.images[vm.spec.image_digest])
        kernel = await self._kernel(state, vm)
        spec = self._machine_spec(rootfs, await self._cards.create(vm.cards, {}))
        async with self._adopting:
            self.machine = await Machine.launch(self.directory, spec, host.vmm, kernel, incoming=True)
        return self.machine

    async def finish_restore(self, state: State, vm: Vm, serial: int) -> None:
        wiring = wiring_of(state, vm) if self.machine else {}
        await self._change_intent(replace(self.intent.wired(wiring), restored=serial, is_restoring=False))
        await self._cards.connect(wiring)

    async def _make_disks(self, state: State, vm: Vm, incoming: bool) -> None:
        if incoming:
            await uninterrupted(asyncio.to_thread(self._create_empty_disk, vm.spec.disk_mib))
            await self._host.volumes.expect(state, vm)
            return
        await self._host.volumes.provide(state, vm)
        if not self.has_disk:
            await uninterrupted(create_disk(self._disk, vm.spec.disk_mib, self._host.cache))

    def _machine_spec(self, rootfs: Path, nics: tuple[Nic, ...]) -> MachineSpec:
        spec, platform = self.intent.spec, self.intent.platform
        return MachineSpec(
            vcpus=spec.vcpus,
            memory_mib=spec.memory_mib,
            rootfs=str(rootfs),
            disk=str(self._disk),
            nics=nics,
            cpu=Cpu(platform.cpu_model, platform.cpu_vendor, platform.cpu_features),
            volumes=tuple(map(str, self.disks[1:])),
            shares=tuple(
                Share(mount.source, mount.read_only) for mount in spec.mounts if mount.type == "bind"
            ),
            iops_limit=spec.iops_limit,
        )

    def is_wired_for(self, state: State, vm: Vm) -> bool:
        return not self._wiring.locked() and self.intent.wiring == wiring_of(state, vm)

    async def rewire(self, state: State, vm: Vm, guest: Guest) -> None:
        """Makes the taps, the intent and a guest that has its contract match the VM's attachments."""
        if self._told == (guest, vm.attachments):
            return
        self._told = None
        wanted, fields = wiring_of(state, vm), rewiring_fields(boot_contract(state, vm))
        async with self._wiring:
            # The intent names every tap that has an address, at every moment.
            await self._cards.disconnect(_without(self.intent.wiring, wanted))
            if self.intent.wiring != wanted:
                await self._change_intent(self.intent.wired(wanted))
            await self._cards.connect(wanted)
        # The guests of release 0.1 know no such request. They keep their one address until they restart.
        with contextlib.suppress(Conflict):
            await guest.configure(fields)
        self._told = (guest, vm.attachments)

    async def _change_intent(self, intent: Intent) -> None:
        previous, self.intent = self.intent, intent
        try:
            await uninterrupted(asyncio.to_thread(self._record_intent))
        except OSError:
            self.intent = previous
            raise

    def _record_intent(self) -> None:
        self.directory.mkdir(mode=0o700, exist_ok=True)
        store_record(self.directory / _INTENT, self.intent, FORMAT_VERSION)
        sync_directory(self.directory.parent)

    def _create_empty_disk(self, size_mib: int) -> None:
        create_blank_disk(self._disk, size_mib)
        (self.directory / _NEVER_RUN).write_text(boot_id())

    async def power_off(self, *, keep_disk: bool) -> None:
        await self.adopt()
        if self.machine:
            await self.machine.kill()
            self.machine = None
        await self._cards.remove(self.intent.wiring)
        if not keep_disk:
            await asyncio.to_thread(self._disk.unlink, missing_ok=True)
        await self._give_up_addresses()

    async def _give_up_addresses(self) -> None:
        """Another VM may get them, and so taps of the same names, which are not ours to remove."""
        if self.intent.nics:
            self.intent = self.intent.wired({})
            with contextlib.suppress(OSError):  # a full disk must not keep the VM from ending
                await uninterrupted(asyncio.to_thread(self._record_intent))

    async def set_aside(self) -> Path:
        return await asyncio.to_thread(set_aside, self.directory)

    async def remove_directory(self) -> None:
        await asyncio.to_thread(self._remove_directory)

    def _remove_directory(self) -> None:
        if self.directory.exists():
            (self.directory / _INTENT).unlink(missing_ok=True)
            shutil.rmtree(self.directory)
