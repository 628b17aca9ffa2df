"""Stores the parts of one machine as they are at one instant."""

import asyncio
import contextlib
import socket
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from agent.guest import Guest
from agent.qemu import Machine, Vmm, memory_kib
from agent.snapshots.headroom import check_room
from agent.snapshots.manifest import Part, disk_part
from agent.snapshots.memory import store_memory
from agent.snapshots.parts import store_disk
from agent.snapshots.shelf import Shelf
from agent.vms.attachment import set_clock
from swarm.sealing import SecretsKey
from swarm.specs import VmSpec


class Capture:
    """QEMU cannot save its connection to virtiofsd, so of a VM with shares only the disks are stored."""

    def __init__(
        self, shelf: Shelf, spec: VmSpec, vmm: Vmm, disks: list[Path], key: SecretsKey | None
    ) -> None:
        self._shelf = shelf
        self._disks = disks
        self._key = key
        self._memory_size = 0 if spec.has_shares else memory_kib(spec.memory_mib, vmm) << 10

    async def still(self, machine: Machine | None) -> dict[str, Part]:
        """Of a machine that is halted, or of the disks of a VM that has none."""
        parts = {}
        if machine and self._memory_size:
            parts = await store_memory(self._shelf, self._memory_size, self._key, machine.save_halted)
        with contextlib.ExitStack() as files:
            return parts | await self._store([files.enter_context(disk.open("rb")) for disk in self._disks])

    async def live(self, machine: Machine, guest: Guest) -> dict[str, Part]:
        """The disks are mirrored into files without a name, which no crash can leave behind."""

        async def save(sink: socket.socket | None) -> None:
            await machine.save_live({disk: copy.fileno() for disk, copy in copies.items()}, sink)
            await set_clock(guest)

        check_room(self._shelf.directory, sum(disk.stat().st_blocks * 512 for disk in self._disks))
        copies, parts = {}, {}
        with contextlib.ExitStack() as files:
            for disk in self._disks:
                copies[disk] = files.enter_context(tempfile.TemporaryFile(dir=self._shelf.directory))
                copies[disk].truncate(disk.stat().st_size)
            if self._memory_size:
                parts = await store_memory(self._shelf, self._memory_size, self._key, save)
            else:
                await save(None)
            parts |= await self._store(copies.values())
            await asyncio.to_thread(files.pop_all().close)  # freeing their blocks takes time
        return parts

    async def _store(self, disks: Iterable[IO[bytes]]) -> dict[str, Part]:
        return {
            disk_part(index): await self._shelf.run(store_disk, disk.fileno())
            for index, disk in enumerate(disks)
        }
