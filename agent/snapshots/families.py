"""This node's directories of snapshots, one for each family, and the freeing of what is not needed."""

import asyncio
import contextlib
import logging
import re
import shutil
from collections import Counter
from collections.abc import AsyncIterator, Set
from pathlib import Path

from agent.snapshots.manifest import Manifest, id_of
from agent.snapshots.packs import Damaged, Packs
from agent.snapshots.parts import new_digests
from agent.snapshots.shelf import MANIFEST_SUFFIX, Shelf
from agent.vms.set_aside import set_aside, set_links_aside
from swarm.errors import InvalidInput
from swarm.host.files import (
    DamagedFile,
    disk_errors,
    load_record,
    make_directories,
    store_record,
    sync_directory,
)
from swarm.tasks import Beacon, cancel, uninterrupted

FORMAT_VERSION = 1
_LABEL = "family.json"  # the id of the last cluster known to have the family
log = logging.getLogger(__name__)


def _read_labels(root: Path) -> dict[str, str]:
    labels = {}
    for directory in filter(Path.is_dir, root.iterdir() if root.exists() else ()):
        try:
            labels[directory.name] = load_record(directory / _LABEL, str, FORMAT_VERSION) or ""
        except DamagedFile:
            labels[directory.name] = ""
    return labels


def _write_label(directory: Path, cluster_id: str) -> None:
    make_directories(directory.parent, directory)
    store_record(directory / _LABEL, cluster_id, FORMAT_VERSION)


def _keep_unknown(directory: Path, known: Set[str]) -> None:
    """A recovered state may be older than some snapshots, which nobody has asked to remove."""
    if any(path.stem not in known for path in directory.glob(f"*{MANIFEST_SUFFIX}")):
        log.warning("some snapshots have no place in this swarm; they are in %s", set_links_aside(directory))


def _sweep(packs: Packs, directory: Path, needed: Set[str]) -> None:
    for draft in directory.glob("*.draft"):
        draft.unlink()
    manifests = {path.stem: path for path in directory.glob(f"*{MANIFEST_SUFFIX}")}
    for snapshot_id in manifests.keys() - needed:
        manifests.pop(snapshot_id).unlink()
    sync_directory(directory)
    live: set[bytes] = set()
    for snapshot_id, path in manifests.items():
        # While it is unknown what a snapshot needs, nothing goes.
        if id_of(encoded := path.read_bytes()) != snapshot_id:
            raise Damaged("its manifest")
        for _ in new_digests(packs, Manifest.decode(encoded).parts.values(), live):
            pass
    packs.keep_only(live)


class Families:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._labels: dict[str, str] = {}
        self._users: Counter[str] = Counter()
        self._tidying: dict[str, asyncio.Task[None]] = {}
        self._tidied = Beacon()
        self._tidy_with: dict[str, set[str]] = {}  # snapshots that between them need all that is there

    async def load(self) -> None:
        self._labels = await asyncio.to_thread(_read_labels, self._root)

    @property
    def names(self) -> list[str]:
        return list(self._labels)

    @contextlib.asynccontextmanager
    async def use(self, family: str, cluster_id: str) -> AsyncIterator[Shelf]:
        """Nothing is freed meanwhile, so the caller stays until the log has heard of what it adds."""
        if not re.fullmatch(r"[0-9a-f]{1,64}", family):
            raise InvalidInput(f"{family[:80]!r} is not a family of snapshots")
        self._users[family] += 1
        try:
            if tidying := self._tidying.get(family):
                tidying.cancel()  # a VM may be paused for this
                await self._tidied.until(lambda: family not in self._tidying)
            if family not in self._labels:
                await self._label(family, cluster_id)
            async with Shelf.open(self._root / family) as shelf:
                try:
                    yield shelf
                finally:
                    self._note_added(family, shelf.committed)
        finally:
            self._users -= Counter([family])

    def _note_added(self, family: str, snapshot_ids: Set[str]) -> None:
        """A new snapshot makes no garbage. One that two users have fetched at once does."""
        known = self._tidy_with.pop(family, None)
        if known is not None and known.isdisjoint(snapshot_ids):
            self._tidy_with[family] = known | snapshot_ids

    async def _label(self, family: str, cluster_id: str) -> None:
        with disk_errors(self._root):
            await uninterrupted(asyncio.to_thread(_write_label, self._root / family, cluster_id))
        self._labels[family] = cluster_id

    def is_untidy(self, family: str, needed: Set[str], cluster_id: str) -> bool:
        if family not in self._labels or self._users[family]:
            return False
        has_garbage = not (needed and family in self._tidy_with and self._tidy_with[family] <= needed)
        return has_garbage or self._labels[family] != cluster_id

    async def tidy(self, family: str, needed: Set[str], cluster_id: str) -> None:
        """`needed` is by up-to-date state. It gives way to anyone who wants to use the family."""
        if family in self._tidying:
            await self._tidied.until(lambda: family not in self._tidying)
            return
        if not self.is_untidy(family, needed, cluster_id):
            return
        task = self._tidying[family] = asyncio.create_task(self._tidy(family, needed, cluster_id))
        try:
            await asyncio.wait([task])
        finally:
            await cancel(task)
            del self._tidying[family]
            self._tidied.flash()
        if not task.cancelled():
            task.result()

    async def _tidy(self, family: str, needed: Set[str], cluster_id: str) -> None:
        directory = self._root / family
        if not needed:
            await uninterrupted(self._give_up(family, is_ours=self._labels[family] == cluster_id))
            return
        if self._labels[family] != cluster_id:
            await uninterrupted(asyncio.to_thread(_keep_unknown, directory, needed))
            await self._label(family, cluster_id)
        try:
            async with Shelf.open(directory) as shelf:
                await shelf.run(_sweep, directory, needed)
        except Damaged as error:
            log.error("nothing is freed in %s, since %s", directory, error)
        self._tidy_with[family] = set(needed)

    async def _give_up(self, family: str, *, is_ours: bool) -> None:
        directory = self._root / family
        if not is_ours and any(directory.glob(f"*{MANIFEST_SUFFIX}")):
            place = await asyncio.to_thread(set_aside, directory)
            log.warning("some snapshots have no place in this swarm; they are in %s", place)
        else:
            await asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True)
        del self._labels[family]
        self._tidy_with.pop(family, None)
