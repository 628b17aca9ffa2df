"""Routes about named volumes."""

from aiohttp import web

from agent.api.exchange import refresh_if_possible, request_id
from agent.api.leavers import await_leavers
from agent.api.routing import Route, delete, get, post
from agent.api.views import natural_order, shown_time
from swarm.api.volumes import VolumeRequest, VolumeView
from swarm.commands.volumes import CreateVolume, RemoveVolume
from swarm.lookup import find_volume
from swarm.placement import is_lost
from swarm.records import Volume
from swarm.spec_checks import MAX_DISK_MIB, MIN_DISK_MIB
from swarm.state import State
from swarm.store import Store
from swarm.validation import check_labels, check_long_name, check_range


def _view(state: State, volume: Volume) -> VolumeView:
    node, holder = state.nodes.get(volume.node_id), state.vms.get(state.volume_holders.get(volume.id, ""))
    if node is None:
        status = "lost" if is_lost(state, volume) else "new"
    else:
        status = "unreachable" if node.state == "down" else "in use" if holder else "available"
    return VolumeView(
        id=volume.id,
        name=volume.name,
        created=shown_time(volume.created),
        size_mib=volume.size_mib,
        labels=volume.labels,
        state=status,
        node=node.name if node else None,
        used_by=holder.name if holder else None,
    )


def volume_command(body: VolumeRequest, key: bytes) -> CreateVolume:
    name = body.name or f"volume-{key.hex()[:8]}"
    check_long_name("volume", name)
    check_labels("--label", body.labels)
    if body.size_mib:
        check_range("--size, in MiB,", body.size_mib, MIN_DISK_MIB, MAX_DISK_MIB)
    return CreateVolume(name=name, size_mib=body.size_mib, labels=body.labels)


class VolumeRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[Route]:
        return [
            get("/volumes", self._list, "List the volumes"),
            post("/volumes", self._create, "Create a volume", status=201),
            get("/volumes/{volume}", self._inspect, "Show a volume"),
            delete("/volumes/{volume}", self._remove, "Remove a volume, with its data"),
        ]

    async def _list(self, request: web.Request) -> list[VolumeView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        volumes = sorted(state.volumes.values(), key=lambda volume: natural_order(volume.name))
        return [_view(state, volume) for volume in volumes]

    async def _inspect(self, request: web.Request) -> VolumeView:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        return _view(state, find_volume(state, request.match_info["volume"]))

    async def _create(self, request: web.Request, body: VolumeRequest) -> VolumeView:
        key = request_id(request)
        await self._store.write(command := volume_command(body, key), key)
        state = self._store.state
        return _view(state, find_volume(state, command.name))

    async def _remove(self, request: web.Request) -> None:
        store, key = self._store, request_id(request)
        await store.refresh()
        if not store.has_applied(key):
            volume = find_volume(store.state, request.match_info["volume"])
            await await_leavers(store, lambda vm: volume.id in vm.volumes)
            await store.write(RemoveVolume(volume=volume.id), key)
