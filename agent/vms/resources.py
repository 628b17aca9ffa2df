"""What one copy of a VM holds on this node: a directory, a disk, taps and a QEMU process.

The intent file is written before anything else is made, and removed after everything else is gone. So
whenever the agent dies, the file says what may have to be cleaned up.
"""

import asyncio
import shutil
from dataclasses import dataclass
from pathlib import Path

import msgspec

from agent.guest import CONTRACT_VERSION, GuestKernel, create_disk
from agent.images.peers import ImageFetcher
from agent.qemu import Machine, MachineSpec, Nic, Vmm
from swarm.host.files import load_record, store_record, sync_directory
from swarm.images import ImageConfig
from swarm.overlay.network import Overlay
from swarm.overlay.plan import mac_address
from swarm.records import Vm, VmSpec
from swarm.state import State
from swarm.tasks import uninterrupted
from swarm.teleport.compatibility import Platform

FORMAT_VERSION = 1
_INTENT = "vm.json"


@dataclass(frozen=True)
class Host:
    """What this node offers to its VMs."""

    directory: Path
    cache: Path
    vmm: Vmm
    kernel: GuestKernel
    overlay: Overlay
    images: ImageFetcher

    @property
    def platform(self) -> Platform:
        vmm = self.vmm
        tsc_khz = vmm.tsc_khz if vmm.accelerator == "tcg" else 0
        return Platform(
            CONTRACT_VERSION, vmm.version, vmm.accelerator, vmm.host_cpu or vmm.cpu_model, tsc_khz
        )


class Intent(msgspec.Struct, frozen=True):
    vm_id: str
    name: str
    epoch: int
    nics: tuple[tuple[int, str], ...]  # VNI and address
    spec: VmSpec
    image: ImageConfig
    platform: Platform  # what the running guest was started on; the node may have been upgraded since

    @classmethod
    def of(cls, state: State, vm: Vm, epoch: int, platform: Platform) -> "Intent":
        nics = tuple((state.networks[nic.network].vni, nic.address) for nic in vm.attachments)
        image = state.images[vm.spec.image_digest].image
        return cls(vm.id, vm.name, epoch, nics, vm.spec, image.config, platform)


def read_intents(root: Path) -> list[Intent]:
    """Blocks. A directory with no intent never held anything, and is removed."""
    root.mkdir(mode=0o700, exist_ok=True)
    intents = []
    for directory in root.iterdir():
        if intent := load_record(directory / _INTENT, Intent, FORMAT_VERSION):
            intents.append(intent)
        else:
            shutil.rmtree(directory)
    return intents


class Resources:
    def __init__(self, host: Host, intent: Intent) -> None:
        self.intent = intent
        self.directory = host.directory / intent.vm_id
        self.machine: Machine | None = None
        self._host = host
        self._disk = self.directory / "disk.raw"

    @property
    def has_disk(self) -> bool:
        return self._disk.exists()

    async def adopt(self) -> None:
        if self.machine is None and self.directory.exists():
            self.machine = await Machine.adopt(self.directory)

    async def launch(self, state: State, *, incoming: bool) -> Machine:
        """Uses the disk that is there, if there is one."""
        host, spec = self._host, self.intent.spec
        self.intent = msgspec.structs.replace(self.intent, platform=host.platform)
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

    async def remove_directory(self) -> None:
        await asyncio.to_thread(self._remove_directory)

    def _remove_directory(self) -> None:
        if self.directory.exists():
            (self.directory / _INTENT).unlink(missing_ok=True)
            shutil.rmtree(self.directory)
