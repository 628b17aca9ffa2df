"""Warm starts: a guest that awaits its contract is saved once for each shape, and VMs begin as its clones.

A template is one file: the guest's memory, then the state of its devices. It is never synced, which would
slow the first start. Instead its name depends on the host's boot id, so none is trusted after a crash.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import shutil
import time
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from agent.guest import Guest, GuestKernel
from agent.qemu.arguments import Descriptors, memory_kib, qemu_arguments
from agent.qemu.machine import Machine
from agent.qemu.spec import QEMU, MachineSpec, Nic, Vmm, spare_nic
from swarm.errors import IgniteError
from swarm.host.cache import keep_newest, locked
from swarm.host.processes import boot_id
from swarm.host.tools import find_tool
from swarm.tasks import uninterrupted

MAX_TEMPLATES = 16
MAX_BYTES = 4 << 30

_FORMAT = 1
_DRAFT = "memory"
_OLDEST_QEMU = (8, 2)  # earlier ones map a template only if they may write to it
_BOOT_TIMEOUT = 180
_RETRY_AFTER = 300
log = logging.getLogger(__name__)


def _shape(spec: MachineSpec) -> MachineSpec:
    """All that a guest can know of its machine before the contract."""
    nics = (Nic("", spare_nic("", card).mac) for card in range(len(spec.nics)))
    return replace(
        spec, rootfs="", disk="", volumes=("",) * len(spec.volumes), nics=tuple(nics), iops_limit=0
    )


def _use(template: Path) -> BinaryIO:
    os.utime(template)  # the longest unused goes first
    return template.open("rb")


def _draft(directory: Path, size: int) -> BinaryIO:
    directory.mkdir(mode=0o700)
    memory = (directory / _DRAFT).open("xb+")
    memory.truncate(size)
    os.fchmod(memory.fileno(), 0o666)  # for this one QEMU: no other user can reach the directory
    return memory


def _publish(draft: Path, state: bytes, template: Path) -> None:
    with draft.open("ab") as file:
        file.write(state)
    draft.chmod(0o444)
    os.utime(draft)
    draft.replace(template)
    keep_newest(template.parent, MAX_TEMPLATES, MAX_BYTES)


async def _clear(directory: Path) -> None:
    if abandoned := await Machine.adopt(directory):
        await abandoned.kill()
    await asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True)


class Templates:
    """Agents may share `directory`."""

    def __init__(self, directory: Path, vmm: Vmm, kernel: GuestKernel) -> None:
        self._ready = directory / "ready"
        self._workshops = directory / "workshops"
        self._vmm = vmm
        self._kernel = kernel
        self._shunned_until = 0.0

    def for_kernel(self, kernel: GuestKernel) -> "Templates":
        return Templates(self._ready.parent, self._vmm, kernel)

    async def launch(self, directory: Path, spec: MachineSpec) -> Machine:
        """Boots cold if that is the only way."""
        vmm, kernel = self._vmm, self._kernel
        # virtiofsd must see the guest's memory, and what a clone writes is private to its QEMU.
        if spec.shares or vmm.release < _OLDEST_QEMU or time.monotonic() < self._shunned_until:
            return await Machine.launch(directory, spec, vmm, kernel)
        path = self._ready / self._name(_shape(spec))
        try:
            with await self._open(path, _shape(spec)) as template:
                return await Machine.clone(directory, spec, vmm, kernel, template.fileno())
        except (IgniteError, OSError) as error:
            problem = error
        machine = await Machine.launch(directory, spec, vmm, kernel)
        # Since that worked, the fault is the template's and not this VM's.
        log.warning("a warm start failed, so the VM boots cold: %s", problem)
        try:
            path.unlink()
        except OSError:
            self._shunned_until = time.monotonic() + _RETRY_AFTER  # it could not even be made
        return machine

    async def clear_abandoned(self) -> None:
        """An agent that dies while it makes a template leaves a QEMU behind."""
        for draft in await asyncio.to_thread(list, self._workshops.glob("*/draft")):
            with contextlib.suppress(IgniteError):
                async with locked(draft.parent):
                    await _clear(draft)

    def _name(self, shape: MachineSpec) -> str:
        """The kernel's path follows its content and init's. QEMU may be upgraded under a running agent."""
        program = Path(find_tool(QEMU)).stat()
        disks: list[int | None] = [None] * (1 + len(shape.volumes))
        blanks = Descriptors(
            monitor=0,
            guest=0,
            console=0,
            rootfs=None,
            disks=disks,
            taps=[0] * len(shape.nics),
            shares=[],
            kernel=(0, 0),
            memory=0,
            kvm=None,
        )
        arguments = qemu_arguments("", shape, self._vmm, blanks, "template")
        origin = (_FORMAT, boot_id(), program.st_ino, program.st_ctime_ns, self._kernel, arguments)
        return hashlib.sha256(repr(origin).encode()).hexdigest()[:32]

    async def _open(self, path: Path, shape: MachineSpec) -> BinaryIO:
        with contextlib.suppress(FileNotFoundError):
            return _use(path)
        # A fixed set of locks: a lock's file cannot be removed safely, and few shapes wait for another.
        workshop = self._workshops / path.name[0]
        async with locked(workshop):
            with contextlib.suppress(FileNotFoundError):
                return _use(path)
            try:
                await _clear(workshop / "draft")
                await self._make(workshop / "draft", shape, path)
            finally:
                await uninterrupted(_clear(workshop / "draft"))
            return _use(path)

    async def _make(self, directory: Path, shape: MachineSpec, template: Path) -> None:
        # A guest negotiates with its cards what their taps can do, so these need real ones.
        nics = tuple(spare_nic(str(directory), card) for card in range(len(shape.nics)))
        with _draft(directory, memory_kib(shape.memory_mib, self._vmm) << 10) as memory:
            machine = await Machine.launch_template(
                directory, replace(shape, nics=nics), self._vmm, self._kernel, memory.fileno()
            )
        try:
            (await Guest.connect(machine.guest_socket, _BOOT_TIMEOUT)).close()
            state = await machine.save_devices()
        finally:
            await machine.kill()
        async with locked(self._ready):
            await uninterrupted(asyncio.to_thread(_publish, directory / _DRAFT, state, template))
