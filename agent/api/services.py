"""Routes about services. They return once the log has the change; the leader does the rest."""

from aiohttp import web

from agent.api.exchange import parse, refresh_if_possible, reply, request_id
from agent.api.views import natural_order, service_view, vm_view
from swarm.api.services import ScaleRequest, ServiceRequest
from swarm.commands.services import CreateService, RemoveService, ScaleService
from swarm.decisions.scheduler import check_could_ever_fit
from swarm.errors import Conflict
from swarm.lookup import find_service
from swarm.store import Store
from swarm.validation import MAX_REPLICAS, check_ports, check_range, check_service_name, check_spec


class ServiceRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/services", self._list),
            web.post("/services", self._create),
            web.get("/services/{service}", self._inspect),
            web.delete("/services/{service}", self._remove),
            web.post("/services/{service}/scale", self._scale),
            web.get("/services/{service}/vms", self._list_replicas),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        services = sorted(state.services.values(), key=lambda service: natural_order(service.name))
        return reply(request, [service_view(state, service) for service in services])

    async def _inspect(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        return self._show(request, request.match_info["service"])

    def _show(self, request: web.Request, name: str, status: int = 200) -> web.Response:
        state = self._store.state
        return reply(request, service_view(state, find_service(state, name)), status)

    async def _list_replicas(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        replicas = state.replicas_of(find_service(state, request.match_info["service"]).id)
        replicas.sort(key=lambda vm: (natural_order(vm.name), -vm.serial))
        return reply(request, [vm_view(state, vm) for vm in replicas])

    async def _create(self, request: web.Request) -> web.Response:
        body, key = await parse(request, ServiceRequest), request_id(request)
        name, spec = body.name or f"service-{key.hex()[:8]}", body.spec()
        check_service_name(name)
        check_spec(spec)
        check_ports(body.ports)
        check_range("--replicas", body.replicas, 0, MAX_REPLICAS)
        try:
            check_could_ever_fit(self._store.state, spec)
        except Conflict:
            await self._store.refresh()  # a larger node may just have joined
            check_could_ever_fit(self._store.state, spec)
        command = CreateService(
            service_id=key.hex(),
            name=name,
            spec=spec,
            replicas=body.replicas,
            ports=body.ports,
            singleton=body.singleton,
        )
        await self._store.write(command, key)
        return self._show(request, key.hex(), 201)

    async def _scale(self, request: web.Request) -> web.Response:
        body, name = await parse(request, ScaleRequest), request.match_info["service"]
        check_range("the number of replicas", body.replicas, 0, MAX_REPLICAS)
        await self._store.write(ScaleService(service=name, replicas=body.replicas), request_id(request))
        return self._show(request, name)

    async def _remove(self, request: web.Request) -> web.Response:
        await self._store.write(RemoveService(service=request.match_info["service"]), request_id(request))
        return web.Response(status=204)
