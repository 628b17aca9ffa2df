"""Compares the files of two snapshots. Each disk is read by a guest of its own, never by the host."""

import asyncio
import contextlib
import os
import shutil
from pathlib import Path

from agent.guest import BootContract, Guest
from agent.guest.helpers import Job
from agent.qemu import Machine, MachineSpec
from agent.snapshots.chores import run_helper
from agent.snapshots.manifest import disk_part
from agent.snapshots.parts import write_disk
from agent.vms.host import Host
from swarm.api.snapshots import FileChange
from swarm.commands.images import existing_image
from swarm.errors import HostError
from swarm.snapshots import Snapshot
from swarm.store import Store
from swarm.tasks import uninterrupted

READERS_AT_ONCE = 2
LISTING_TIMEOUT = 900
MAX_LISTING_BYTES = 256 << 20
MAX_FILES = 1_000_000
_READER_MIB = 256
_WRITTEN_AT_EACH_BOOT = (b"/etc/hostname", b"/etc/hosts", b"/etc/resolv.conf")


def _entries(listing: bytes) -> dict[bytes, bytes]:
    if listing.count(b"\0") > MAX_FILES:
        raise HostError(f"a snapshot has more than {MAX_FILES:,} files; branch it, and compare from inside")
    pairs = (entry.partition(b" ") for entry in listing.split(b"\0") if entry)
    return {path: facts for facts, _, path in pairs if path not in _WRITTEN_AT_EACH_BOOT}


def compare(before: bytes, after: bytes) -> list[FileChange]:
    """Two listings, as init/listing.c writes them."""
    old, new = _entries(before), _entries(after)
    return [
        FileChange(
            path.decode(errors="backslashreplace"),
            "added" if path not in old else "deleted" if path not in new else "changed",
        )
        for path in sorted(path for path in old.keys() | new.keys() if old.get(path) != new.get(path))
    ]


async def _clear(directory: Path) -> None:
    if machine := await Machine.adopt(directory):
        await machine.kill()
    await asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True)


class Differences:
    def __init__(self, directory: Path, store: Store, host: Host) -> None:
        self._directory = directory
        self._store = store
        self._host = host
        self._turns = asyncio.Semaphore(READERS_AT_ONCE)

    async def clear_abandoned(self) -> None:
        """Before any use: an agent that dies during a comparison leaves a QEMU behind."""
        for directory in await asyncio.to_thread(list, self._directory.glob("*")):
            await _clear(directory)

    async def between(self, before: Snapshot, after: Snapshot) -> list[FileChange]:
        async with self._turns:
            return await asyncio.to_thread(compare, await self._listing(before), await self._listing(after))

    async def _listing(self, snapshot: Snapshot) -> bytes:
        host, directory = self._host, self._directory / os.urandom(8).hex()
        rootfs = await host.images.ensure(existing_image(self._store.state, snapshot.spec.image_digest))
        spec = MachineSpec(1, _READER_MIB, str(rootfs), str(directory / "disk.raw"))
        try:
            await asyncio.to_thread(directory.mkdir, mode=0o700, parents=True)
            async with host.snapshots.open(snapshot, lambda part: part == disk_part(0)) as opened:
                await opened.shelf.run(write_disk, opened.manifest.parts[disk_part(0)], Path(spec.disk))
            machine = await host.templates.launch(directory, spec)
            try:
                return await _list_files(machine)
            finally:
                await uninterrupted(machine.kill())
        finally:
            await uninterrupted(_clear(directory))


async def _list_files(machine: Machine) -> bytes:
    try:
        async with asyncio.timeout(LISTING_TIMEOUT):
            with contextlib.closing(await Guest.connect(machine.guest_socket, LISTING_TIMEOUT)) as guest:
                await guest.boot(BootContract("diff", None))
                return await run_helper(guest, Job.LIST, MAX_LISTING_BYTES)
    except TimeoutError:
        raise HostError(f"the snapshot's files were not listed within {LISTING_TIMEOUT} s") from None
