"""Gives this node any snapshot of the swarm, verified, and keeps here those that belong here."""

import asyncio
import contextlib
import logging
import os
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from agent.peers.client import Peers
from agent.snapshots.families import Families
from agent.snapshots.manifest import Manifest, id_of
from agent.snapshots.messages import Chunks, ReadSnapshot, WantChunks
from agent.snapshots.packs import Damaged, Packs
from agent.snapshots.shelf import BATCH, Shelf
from agent.vault import Vault
from swarm.commands.snapshots import RelocateSnapshot, existing_snapshot
from swarm.decisions.snapshots import home_of
from swarm.errors import Conflict, HostError, IgniteError, NotFound, Unavailable
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.sealing import SecretsKey
from swarm.snapshots import Snapshot
from swarm.store import Store
from swarm.tasks import first_of

ANSWER_TIMEOUT = 120
CAPTURES_AT_ONCE = 2
REVIEW_PAUSE = 1
RETRY_PAUSE = 10
_KEY_NAME = "the key to a snapshot"  # no secret can have this name
log = logging.getLogger(__name__)

PartFilter = Callable[[str], bool]


def _chunks(packs: Packs, digests: list[bytes]) -> list[bytes]:
    return list(map(packs.get, digests))


class Opened(NamedTuple):
    shelf: Shelf
    manifest: Manifest
    encoded: bytes


class Depot:
    def __init__(self, directory: Path, store: Store, peers: Peers, vault: Vault) -> None:
        self.turns = asyncio.Semaphore(CAPTURES_AT_ONCE)
        self._families = Families(directory)
        self._store = store
        self._peers = peers
        self._vault = vault

    async def load(self) -> None:
        await self._families.load()

    def shelf(self, family: str) -> contextlib.AbstractAsyncContextManager[Shelf]:
        return self._families.use(family, self._store.state.cluster.id)

    @contextlib.asynccontextmanager
    async def new_shelf(self) -> AsyncIterator[tuple[str, Shelf]]:
        """With its family, which is gone again afterwards unless the log has a snapshot of it."""
        family = os.urandom(16).hex()
        try:
            async with self.shelf(family) as shelf:
                yield family, shelf
        finally:
            with contextlib.suppress(Unavailable):
                await self.tidy(family)

    async def key(self, sealed_key: bytes) -> SecretsKey | None:
        if not sealed_key:
            return None
        return SecretsKey.parse((await self._vault.key()).decrypt(_KEY_NAME, sealed_key).decode())

    async def seal_key(self, key: SecretsKey) -> bytes:
        return (await self._vault.key()).encrypt(_KEY_NAME, key.text().encode())

    @contextlib.asynccontextmanager
    async def open(self, snapshot: Snapshot, wanted: PartFilter | None = None) -> AsyncIterator[Opened]:
        """The parts that are `wanted`, or all, have been verified. Only a whole copy is kept afterwards."""
        async with contextlib.AsyncExitStack() as shelves:
            while True:
                shelf = await shelves.enter_async_context(self.shelf(snapshot.family))
                try:
                    opened = await self._find(shelf, snapshot, wanted)
                    break
                except HostError:
                    holder, snapshot = snapshot.node_id, existing_snapshot(self._store.state, snapshot.id)
                    if snapshot.node_id == holder:  # else it has just moved, and is not damaged
                        raise
            yield opened

    async def _find(self, shelf: Shelf, snapshot: Snapshot, wanted: PartFilter | None) -> Opened:
        try:
            return await self._verify(shelf, snapshot, wanted)
        except Damaged:
            if snapshot.node_id == self._store.node_id:
                raise
        return await self._fetch(shelf, snapshot, wanted)

    async def _verify(self, shelf: Shelf, snapshot: Snapshot, wanted: PartFilter | None) -> Opened:
        manifest = Manifest.decode(encoded := await shelf.manifest(snapshot.id))
        await shelf.gather(manifest.parts[name] for name in filter(wanted, manifest.parts))
        return Opened(shelf, manifest, encoded)

    async def _fetch(self, shelf: Shelf, snapshot: Snapshot, wanted: PartFilter | None) -> Opened:
        if snapshot.node_id not in self._store.state.nodes:
            raise Conflict(f"{snapshot.name} was lost with its node; `ign snapshot rm` forgets it")
        with await self._peers.call(snapshot.node_id, ReadSnapshot(snapshot.id, snapshot.family)) as link:

            async def ask(digests: list[bytes]) -> list[bytes]:
                await link.send(WantChunks(digests))
                return (await link.expect(Chunks, ANSWER_TIMEOUT)).contents

            encoded = b"".join((await link.expect(Chunks, ANSWER_TIMEOUT)).contents)
            if id_of(encoded) != snapshot.id:
                raise Damaged("its manifest")
            manifest = Manifest.decode(encoded)
            names = list(filter(wanted, manifest.parts))
            await shelf.gather((manifest.parts[name] for name in names), ask)
        if len(names) == len(manifest.parts):
            await shelf.commit(encoded)
        return Opened(shelf, manifest, encoded)

    async def mend(self, snapshot: Snapshot, copy: Opened) -> None:
        """The swarm's data may be damaged or lost. From here it then goes to wherever it belongs."""
        async with self.shelf(snapshot.family) as shelf:
            await shelf.gather(copy.manifest.parts.values(), lambda digests: copy.shelf.run(_chunks, digests))
            await shelf.commit(copy.encoded)
            await self._store.write(RelocateSnapshot(snapshot_id=snapshot.id, node_id=self._store.node_id))

    async def serve(self, link: Link, request: ReadSnapshot) -> None:
        async with self.shelf(request.family) as shelf:
            await link.send(Chunks([await shelf.manifest(request.snapshot_id)]))
            with contextlib.suppress(BrokenStream):  # the caller has all that it lacked
                while True:
                    digests = (await link.expect(WantChunks)).digests[:BATCH]
                    await link.send(Chunks(await shelf.run(_chunks, digests)))

    async def tend(self) -> None:
        await first_of(self._keep_fetching(), self._keep_tidying())

    async def _reviews(self) -> AsyncIterator[None]:
        async for _ in self._store.changes(RETRY_PAUSE):
            if self._store.is_synced:
                yield
            await asyncio.sleep(REVIEW_PAUSE)

    def _is_due_here(self, snapshot: Snapshot) -> bool:
        state, me = self._store.state, self._store.node_id
        holder = state.nodes.get(snapshot.node_id)
        return bool(holder and holder.state == "ready" and holder.id != me == home_of(state, snapshot))

    async def _keep_fetching(self) -> None:
        async for _ in self._reviews():
            due = defaultdict(list)
            for snapshot in filter(self._is_due_here, self._store.state.snapshots.values()):
                due[snapshot.family].append(snapshot.id)
            outcomes = [await self._take_over(*family) for family in due.items()]
            if not all(outcomes):
                await asyncio.sleep(RETRY_PAUSE)

    async def _take_over(self, family: str, snapshot_ids: Iterable[str]) -> bool:
        """On one shelf, so that what the snapshots share is verified once."""
        store, has_all = self._store, True
        try:
            async with self.shelf(family) as shelf:
                for snapshot_id in snapshot_ids:
                    if (snapshot := store.state.snapshots.get(snapshot_id)) and self._is_due_here(snapshot):
                        has_all &= await self._take(shelf, snapshot)
        except IgniteError as error:
            log.warning("cannot take snapshots over: %s", error)
            return False
        return has_all

    async def _take(self, shelf: Shelf, snapshot: Snapshot) -> bool:
        try:
            await self._fetch(shelf, snapshot, None)
            await self._store.insist(RelocateSnapshot(snapshot_id=snapshot.id, node_id=self._store.node_id))
        except NotFound:
            pass
        except IgniteError as error:
            log.warning("cannot take %s over: %s", snapshot.name, error)
            return False
        return True

    def _needed(self, family: str) -> set[str] | None:
        """None while a snapshot may be on its way into the log, perhaps from an agent that has died."""
        state, me = self._store.state, self._store.node_id
        vm = state.vms.get(family)
        if vm and (vm.operation or vm.move or vm.is_being_restored):
            return None
        members = state.snapshots_of(family) or state.snapshots_of("")
        return {
            each.id
            for each in members
            if each.family == family and me in (each.node_id, home_of(state, each))
        }

    async def tidy(self, family: str) -> None:
        store = self._store
        needed = self._needed(family)
        if needed is not None and self._families.is_untidy(family, needed, store.state.cluster.id):
            await store.refresh()
            if (needed := self._needed(family)) is not None and store.is_synced:
                await self._families.tidy(family, needed, store.state.cluster.id)

    async def _keep_tidying(self) -> None:
        async for _ in self._reviews():
            for family in self._families.names:
                try:
                    await self.tidy(family)
                except Unavailable:
                    break
                except (IgniteError, OSError) as error:
                    log.warning("cannot free the room of snapshots yet: %s", error)
                    await asyncio.sleep(RETRY_PAUSE)
