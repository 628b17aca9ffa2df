"""Routes about named volumes."""

from aiohttp import web

from agent.api.exchange import parse, refresh_if_possible, reply, request_id
from agent.api.leavers import await_leavers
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


class VolumeRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/volumes", self._list),
            web.post("/volumes", self._create),
            web.get("/volumes/{volume}", self._inspect),
            web.delete("/volumes/{volume}", self._remove),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        volumes = sorted(state.volumes.values(), key=lambda volume: natural_order(volume.name))
        return reply(request, [_view(state, volume) for volume in volumes])

    async def _inspect(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        return reply(request, _view(state, find_volume(state, request.match_info["volume"])))

    async def _create(self, request: web.Request) -> web.Response:
        body, key = await parse(request, VolumeRequest), request_id(request)
        name = body.name or f"volume-{key.hex()[:8]}"
        check_long_name("volume", name)
        check_labels("--label", body.labels)
        if body.size_mib:
            check_range("--size, in MiB,", body.size_mib, MIN_DISK_MIB, MAX_DISK_MIB)
        await self._store.write(CreateVolume(name=name, size_mib=body.size_mib, labels=body.labels), key)
        state = self._store.state
        return reply(request, _view(state, find_volume(state, name)), 201)

    async def _remove(self, request: web.Request) -> web.Response:
        store, key = self._store, request_id(request)
        await store.refresh()
        if not store.has_applied(key):
            volume = find_volume(store.state, request.match_info["volume"])
            await await_leavers(store, lambda vm: volume.id in vm.volumes)
            await store.write(RemoveVolume(volume=volume.id), key)
        return web.Response(status=204)
