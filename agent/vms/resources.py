"""What one copy of a VM holds on this node: a directory, a disk, taps and a QEMU process.

The intent file is written before anything else is made, and removed after everything else is gone. So
whenever the agent dies, the file says what may have to be cleaned up.
"""

import asyncio
import contextlib
import logging
import os
import shutil
from pathlib import Path

import msgspec

from agent.guest import create_disk
from agent.qemu import Cpu, Machine, MachineSpec, Nic
from agent.vms.host import Host
from swarm.host.files import DamagedFile, load_record, store_record, sync_directory
from swarm.host.processes import boot_id
from swarm.images import ImageConfig
from swarm.overlay.plan import mac_address
from swarm.platforms import platform_for_new_vm
from swarm.records import Platform, Vm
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

    @classmethod
    def of(cls, state: State, vm: Vm, epoch: int, platform: Platform) -> "Intent":
        return cls(
            vm_id=vm.id,
            name=vm.name,
            cluster_id=state.cluster.id,
            epoch=epoch,
            is_replica=vm.replica is not None,
            is_singleton=vm.is_singleton,
            nics=tuple((state.networks[nic.network].vni, nic.address) for nic in vm.attachments),
            spec=vm.spec,
            image=state.images[vm.spec.image_digest].image.config,
            platform=platform,
            run=vm.run,
        )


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


def _set_aside(directory: Path) -> Path:
    target = directory.parent.with_name("set-aside") / f"{directory.name}-{os.urandom(4).hex()}"
    target.parent.mkdir(mode=0o700, exist_ok=True)
    with contextlib.suppress(FileNotFoundError):
        directory.rename(target)
    return target


async def set_aside_unknown(directory: Path) -> None:
    if machine := await Machine.adopt(directory):
        await machine.kill()
    log.warning("the files of an unknown VM are in %s", await asyncio.to_thread(_set_aside, directory))


class Resources:
    def __init__(self, host: Host, intent: Intent) -> None:
        self.intent = intent
        self.directory = host.directory / intent.vm_id
        self.machine: Machine | None = None
        self._host = host
        self._adopting = asyncio.Lock()
        self._disk = self.directory / _DISK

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

    async def launch(self, state: State, *, incoming: bool) -> Machine:
        """Uses the disk that is there, if there is one."""
        host, spec = self._host, self.intent.spec
        if not incoming:
            self.intent = msgspec.structs.replace(
                self.intent, platform=platform_for_new_vm(state, host.platform)
            )
        platform = self.intent.platform
        await uninterrupted(asyncio.to_thread(self._record_intent))
        rootfs = await host.images.ensure(state.images[spec.image_digest])
        if incoming:
            await uninterrupted(asyncio.to_thread(self._create_empty_disk, spec.disk_mib))
        elif not self.has_disk:
            await uninterrupted(create_disk(self._disk, spec.disk_mib, host.cache))
        nics = [
            Nic(tap=await host.overlay.create_tap(vni, address), mac=mac_address(address))
            for vni, address in self.intent.nics
        ]
        machine = MachineSpec(
            vcpus=spec.vcpus,
            memory_mib=spec.memory_mib,
            rootfs=str(rootfs),
            disk=str(self._disk),
            nics=tuple(nics),
            cpu=Cpu(platform.cpu_model, platform.cpu_vendor, platform.cpu_features),
        )
        self.machine = await Machine.launch(self.directory, machine, host.vmm, host.kernel, incoming=incoming)
        return self.machine

    def _record_intent(self) -> None:
        self.directory.mkdir(mode=0o700, exist_ok=True)
        store_record(self.directory / _INTENT, self.intent, FORMAT_VERSION)
        sync_directory(self.directory.parent)

    def _create_empty_disk(self, size_mib: int) -> None:
        with self._disk.open("xb") as disk:
            disk.truncate(size_mib << 20)
        (self.directory / _NEVER_RUN).write_text(boot_id())
        sync_directory(self.directory)

    async def power_off(self, *, keep_disk: bool) -> None:
        await self.adopt()
        if self.machine:
            await self.machine.kill()
            self.machine = None
        for vni, address in self.intent.nics:
            await self._host.overlay.remove_tap(vni, address)
        if not keep_disk:
            await asyncio.to_thread(self._disk.unlink, missing_ok=True)

    async def give_up_addresses(self) -> None:
        """Another VM may get them, and so taps of the same names, which are not ours to remove."""
        if self.intent.nics:
            self.intent = msgspec.structs.replace(self.intent, nics=())
            with contextlib.suppress(OSError):  # a full disk must not keep the VM from ending
                await uninterrupted(asyncio.to_thread(self._record_intent))

    async def set_aside(self) -> Path:
        return await asyncio.to_thread(_set_aside, self.directory)

    async def remove_directory(self) -> None:
        await asyncio.to_thread(self._remove_directory)

    def _remove_directory(self) -> None:
        if self.directory.exists():
            (self.directory / _INTENT).unlink(missing_ok=True)
            shutil.rmtree(self.directory)
