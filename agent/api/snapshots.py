"""Routes about the snapshots that exist. One is named by its id or label, or as VM@snap:N or VM@LABEL."""

import contextlib

from aiohttp import web

from agent.api.exchange import refresh_if_possible, request_id, stream_file
from agent.api.routing import Route, Stream, delete, get, post
from agent.api.views import natural_order, shown_time
from agent.images.catalogue import Catalogue
from agent.snapshots.archive import MEDIA_TYPE, ArchiveReader, write_archive
from agent.snapshots.depot import Depot
from agent.snapshots.differences import Differences
from agent.snapshots.importing import Importer
from agent.vault import Vault
from swarm.api.snapshots import KEY_HEADER, FileChange, SnapshotKey, SnapshotView
from swarm.commands.images import existing_image
from swarm.commands.snapshots import RemoveSnapshot, existing_snapshot
from swarm.errors import NotFound
from swarm.lookup import file_named, find_snapshot, find_vm
from swarm.sealing import SecretsKey
from swarm.snapshots import Snapshot
from swarm.state import State
from swarm.store import Store

_ARCHIVE = Stream(MEDIA_TYPE)


def snapshot_view(state: State, snapshot: Snapshot) -> SnapshotView:
    vm, node = state.vms.get(snapshot.vm_id), state.nodes.get(snapshot.node_id)
    has_the_name = vm and find_vm(state, vm.name) is vm  # a replica leaves it to its successor
    return SnapshotView(
        id=snapshot.id,
        name=snapshot.name if has_the_name else snapshot.id[:12],
        vm=snapshot.vm_name,
        number=snapshot.number or None,
        parent=snapshot.parent or None,
        label=snapshot.label or None,
        cause=snapshot.cause,
        created=shown_time(snapshot.created),
        size=snapshot.size,
        node=node.name if node else None,
        current=vm is not None and vm.head == snapshot.id,
        memory=snapshot.has_memory,
        volumes=bool(snapshot.volume_mib),
        encrypted=bool(snapshot.sealed_key),
    )


class SnapshotRoutes:
    def __init__(
        self,
        store: Store,
        depot: Depot,
        differences: Differences,
        importer: Importer,
        catalogue: Catalogue,
        vault: Vault,
    ) -> None:
        self._store = store
        self._depot = depot
        self._differences = differences
        self._importer = importer
        self._catalogue = catalogue
        self._vault = vault

    def routes(self) -> list[Route]:
        return [
            get("/vms/{vm}/snapshots", self._history, "List a VM's snapshots, oldest first"),
            get("/snapshots", self._list, "List all snapshots"),
            post("/snapshots/import", self._import, "Take an exported snapshot in", 201, takes=_ARCHIVE),
            get("/snapshots/{snapshot}", self._inspect, "Show a snapshot"),
            delete("/snapshots/{snapshot}", self._remove, "Remove a snapshot; its descendants stay whole"),
            get("/snapshots/{snapshot}/diff/{later}", self._diff, "List the files that differ in another"),
            get("/snapshots/{snapshot}/export", self._export, "Write it as an archive", sends=_ARCHIVE),
            get(
                "/snapshots/{snapshot}/key", self._key, f"The key to its secrets, for {KEY_HEADER} on import"
            ),
        ]

    async def _find(self, request: web.Request) -> Snapshot:
        await refresh_if_possible(request, self._store)
        return find_snapshot(self._store.state, request.match_info["snapshot"])

    async def _history(self, request: web.Request) -> list[SnapshotView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        history = state.snapshots_of(find_vm(state, request.match_info["vm"]).id)
        return [snapshot_view(state, snapshot) for snapshot in history]

    async def _list(self, request: web.Request) -> list[SnapshotView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        snapshots = sorted(
            state.snapshots.values(), key=lambda s: (natural_order(s.vm_name), s.vm_id, s.number)
        )
        return [snapshot_view(state, snapshot) for snapshot in snapshots]

    async def _inspect(self, request: web.Request) -> SnapshotView:
        snapshot = await self._find(request)
        return snapshot_view(self._store.state, snapshot)

    async def _remove(self, request: web.Request) -> None:
        key, store = request_id(request), self._store
        await store.refresh()
        if not store.has_applied(key):
            snapshot = find_snapshot(store.state, request.match_info["snapshot"])
            await store.write(RemoveSnapshot(snapshot_id=snapshot.id), key)

    async def _diff(self, request: web.Request) -> list[FileChange]:
        earlier = await self._find(request)
        later = find_snapshot(self._store.state, request.match_info["later"])
        return await self._differences.between(earlier, later)

    async def _key(self, request: web.Request) -> SnapshotKey:
        snapshot = await self._find(request)
        if key := await self._depot.key(snapshot.sealed_key):
            return SnapshotKey(key.text())
        raise NotFound(f"{snapshot.name} holds no secrets, and so has no key")

    async def _export(self, request: web.Request) -> web.StreamResponse:
        snapshot = await self._find(request)
        state, spec, files = self._store.state, snapshot.spec, []
        if key := await self._depot.key(snapshot.sealed_key):
            files = [key.seal_repeatably(await self._vault.open_secret(each.source)) for each in spec.secrets]
        files += [file_named(state, "config", each.source).content for each in spec.configs]
        async with contextlib.AsyncExitStack() as sources:
            opened = await sources.enter_async_context(self._depot.open(snapshot))
            images = [
                await sources.enter_async_context(
                    self._catalogue.archive([(existing_image(state, digest), ())])
                )
                for digest in filter(None, (spec.image_digest, spec.kernel_digest))
            ]
            return await stream_file(
                request, MEDIA_TYPE, write_archive(opened, snapshot.label, files, images)
            )

    async def _import(self, request: web.Request) -> SnapshotView:
        key = SecretsKey.parse(text) if (text := request.headers.get(KEY_HEADER)) else None
        snapshot_id = await self._importer.take(ArchiveReader(request.content.readexactly), key)
        return snapshot_view(self._store.state, existing_snapshot(self._store.state, snapshot_id))
