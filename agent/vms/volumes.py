"""The disks of this node's volumes. The log says where each volume lives; any other copy is stale."""

import asyncio
import logging
import shutil
from pathlib import Path
from typing import Literal

import msgspec

from agent.guest.disk import create_blank_disk, create_disk
from agent.qemu import is_disk_in_use
from agent.vms.set_aside import set_aside
from swarm.errors import Conflict, HostError, IgniteError, NotFound
from swarm.host.files import DamagedFile, load_record, make_directories, store_record
from swarm.records import Vm, Volume
from swarm.state import State
from swarm.store import Store
from swarm.tasks import uninterrupted

FORMAT_VERSION = 1
RELEASE_TIMEOUT = 60
_LABEL = "volume.json"
_DISK = "disk.raw"
_REVIEW_INTERVAL = 10
log = logging.getLogger(__name__)


class Label(msgspec.Struct, frozen=True):
    """Written before the disk is made, and removed after it."""

    cluster_id: str  # of the last cluster known to have the volume; empty if that is unknown
    is_arriving: bool = False  # the disk may be incomplete


Fate = Literal["keep", "claim", "delete", "set aside"]


def _may_be_last_copy(state: State, node_id: str, volume: Volume) -> bool:
    """The volume's new node was lost, perhaps before it had run the VM."""
    home = state.nodes.get(volume.node_id)
    if home is None or home.state == "down":
        return True
    there = (past for past in reversed(state.past_moves.values()) if past.move.destination == home.id)
    last = next(
        (past for past in there if past.move.source == node_id and past.move.stage == "committed"), None
    )
    return last is not None and last.outcome == "failed"


def fate_of_disk(state: State, node_id: str, volume_id: str, label: Label) -> Fate:
    """By up-to-date state. To claim a disk is to label it as this cluster's, and whole."""
    volume = state.volumes.get(volume_id)
    lives_here = volume is not None and volume.node_id == node_id
    if label.cluster_id != state.cluster.id:
        # A recovered state may have lost the volume, or the move that this copy was part of.
        return "claim" if lives_here and not label.is_arriving else "set aside"
    if lives_here:
        return "claim" if label.is_arriving else "keep"
    if any(
        volume_id in vm.volumes and node_id in (move.source, move.destination) for vm, move in state.moves()
    ):
        return "keep"
    if volume and not label.is_arriving and _may_be_last_copy(state, node_id, volume):
        return "set aside"
    return "delete"


def _read_labels(root: Path) -> dict[str, Label]:
    labels = {}
    for directory in filter(Path.is_dir, root.iterdir() if root.exists() else ()):
        try:
            label = load_record(directory / _LABEL, Label, FORMAT_VERSION)
        except DamagedFile as error:
            log.error("%s", error)
            label = None
        if label or (directory / _DISK).exists():
            labels[directory.name] = label or Label("")
        else:
            shutil.rmtree(directory)
    return labels


def _write_label(directory: Path, label: Label) -> None:
    make_directories(directory.parent, directory)
    store_record(directory / _LABEL, label, FORMAT_VERSION)


def _delete(directory: Path) -> None:
    (directory / _DISK).unlink(missing_ok=True)
    if directory.exists():
        shutil.rmtree(directory)


def _volume_of(state: State, vm: Vm, volume_id: str) -> Volume:
    volume = state.volumes.get(volume_id)
    if volume is None:
        raise NotFound(f"a volume of {vm.name} has been removed; recreate the VM")
    if volume.node_id != vm.node_id:
        raise Conflict(f"the volume {volume.name} is now on {state.node_name(volume.node_id)}; use it there")
    if (holder := state.volume_holders.get(volume_id, vm.id)) != vm.id:
        raise Conflict(f"the volume {volume.name} is in use by {state.vms[holder].name}; stop that first")
    return volume


async def _until_released(volume: Volume, disk: Path) -> None:
    """The log has written its last holder off, but that VM's copy may still be on its way out."""
    try:
        async with asyncio.timeout(RELEASE_TIMEOUT):
            while is_disk_in_use(disk):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise Conflict(f"another VM still has the volume {volume.name} open; try again") from None


class Volumes:
    def __init__(self, directory: Path, cache: Path) -> None:
        self._directory = directory
        self._cache = cache
        self._labels: dict[str, Label] = {}
        self._changing = asyncio.Lock()

    def disk(self, volume_id: str) -> Path:
        return self._directory / volume_id / _DISK

    async def load(self) -> None:
        self._labels = await asyncio.to_thread(_read_labels, self._directory)

    async def provide(self, state: State, vm: Vm) -> None:
        """Returns once each of the VM's volumes has a disk that nothing else writes to."""
        for volume_id in vm.volumes:
            volume, disk = _volume_of(state, vm, volume_id), self.disk(volume_id)
            async with self._changing:
                await self._review(state, vm.node_id, volume_id)
                if not disk.exists():
                    if volume.has_data:
                        raise HostError(
                            f"the disk of the volume {volume.name} is missing; "
                            f"restore {disk}, or remove the volume to start with an empty one"
                        )
                    await self._label(volume_id, Label(state.cluster.id))
                    await uninterrupted(create_disk(disk, volume.size_mib, self._cache))
            await _until_released(volume, disk)

    async def expect(self, state: State, vm: Vm) -> None:
        """Makes blank disks for a VM that is arriving, in place of any stale copies."""
        for volume_id in vm.volumes:
            async with self._changing:
                volume = state.volumes.get(volume_id)
                if not (volume and vm.move and volume.node_id == vm.move.source):
                    raise Conflict("the move was called off")
                await self._review(state, vm.move.destination, volume_id)
                await self._label(volume_id, Label(state.cluster.id, is_arriving=True))
                disk = self.disk(volume_id)
                await asyncio.to_thread(disk.unlink, missing_ok=True)
                await uninterrupted(asyncio.to_thread(create_blank_disk, disk, volume.size_mib))

    async def tend(self, store: Store) -> None:
        async for _ in store.changes(_REVIEW_INTERVAL, hurried=False):
            for volume_id in list(self._labels):
                async with self._changing:
                    try:
                        if store.is_synced:
                            await self._review(store.state, store.node_id, volume_id)
                    except (IgniteError, OSError) as error:
                        log.error("cannot tidy the volume in %s: %s", self._directory / volume_id, error)

    async def _review(self, state: State, node_id: str, volume_id: str) -> None:
        label, directory = self._labels.get(volume_id), self._directory / volume_id
        fate = fate_of_disk(state, node_id, volume_id, label) if label else "keep"
        if fate == "claim":
            await self._label(volume_id, Label(state.cluster.id))
        elif fate == "delete":
            await uninterrupted(asyncio.to_thread(_delete, directory))
            del self._labels[volume_id]
        elif fate == "set aside":
            place = await uninterrupted(asyncio.to_thread(set_aside, directory))
            log.warning("a volume has no place in this swarm; its disk is in %s", place)
            del self._labels[volume_id]

    async def _label(self, volume_id: str, label: Label) -> None:
        await uninterrupted(asyncio.to_thread(_write_label, self._directory / volume_id, label))
        self._labels[volume_id] = label
