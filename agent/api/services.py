"""Routes about services. They return once the log has the change; the leader does the rest."""

from aiohttp import web
from msgspec.structs import replace

from agent.api.exchange import parse, refresh_if_possible, reply, request_id
from agent.api.views import natural_order, service_view, vm_view
from swarm.api.services import ScaleRequest, ServiceRequest, ServiceUpdateRequest
from swarm.commands.services import CreateService, RemoveService, RollBackService, ScaleService, UpdateService
from swarm.decisions.scheduler import check_could_ever_fit
from swarm.errors import Conflict, InvalidInput
from swarm.lookup import find_service
from swarm.records import Definition, Service
from swarm.spec_checks import check_policy, check_service_shape, check_spec
from swarm.store import Store
from swarm.validation import MAX_REPLICAS, check_ports, check_range, check_service_name


def checked_definition(body: ServiceRequest) -> Definition:
    replicas = 0 if body.mode == "global" else body.replicas
    definition = Definition(spec=body.spec(), replicas=replicas, ports=body.ports, policy=body.policy)
    check_spec(definition.spec, of_service=True)
    check_ports(body.ports)
    check_range("--replicas", replicas, 0, MAX_REPLICAS)
    check_policy(body.policy)
    check_service_shape(body.mode, body.singleton, definition)
    return definition


def _check_same_kind(service: Service, body: ServiceRequest) -> None:
    for flag, old, new in (
        ("--name", service.name, body.name or service.name),
        ("--mode", service.mode, body.mode),
        ("--singleton", service.singleton, body.singleton),
    ):
        if old != new:
            raise InvalidInput(f"{flag} cannot change from {old} to {str(new)[:80]}; create another service")


class ServiceRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/services", self._list),
            web.post("/services", self._create),
            web.get("/services/{service}", self._inspect),
            web.delete("/services/{service}", self._remove),
            web.post("/services/{service}/update", self._update),
            web.post("/services/{service}/rollback", self._roll_back),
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

    async def _check_fits(self, definition: Definition) -> None:
        try:
            check_could_ever_fit(self._store.state, definition.spec)
        except Conflict:
            await self._store.refresh()  # a larger node may just have joined
            check_could_ever_fit(self._store.state, definition.spec)

    async def _create(self, request: web.Request) -> web.Response:
        body, key = await parse(request, ServiceRequest), request_id(request)
        name = body.name or f"service-{key.hex()[:8]}"
        check_service_name(name)
        definition = checked_definition(body)
        await self._check_fits(definition)
        command = CreateService(
            service_id=key.hex(),
            name=name,
            spec=definition.spec,
            replicas=definition.replicas,
            ports=definition.ports,
            policy=definition.policy,
            singleton=body.singleton,
            mode=body.mode,
        )
        await self._store.write(command, key)
        return self._show(request, key.hex(), 201)

    async def _update(self, request: web.Request) -> web.Response:
        body, store = await parse(request, ServiceUpdateRequest), self._store
        definition = checked_definition(body.definition)
        await store.refresh()
        service = find_service(store.state, request.match_info["service"])
        _check_same_kind(service, body.definition)
        await self._check_fits(definition)
        if definition.spec.image == service.spec.image and not body.resolve_image:
            definition = replace(
                definition, spec=replace(definition.spec, image_digest=service.spec.image_digest)
            )
        command = UpdateService(
            service_id=service.id, definition=definition, version=body.version, force=body.force
        )
        await store.write(command, request_id(request))
        return self._show(request, service.id)

    async def _roll_back(self, request: web.Request) -> web.Response:
        name = request.match_info["service"]
        await self._store.write(RollBackService(service=name), request_id(request))
        return self._show(request, name)

    async def _scale(self, request: web.Request) -> web.Response:
        body, name = await parse(request, ScaleRequest), request.match_info["service"]
        check_range("the number of replicas", body.replicas, 0, MAX_REPLICAS)
        await self._store.write(ScaleService(service=name, replicas=body.replicas), request_id(request))
        return self._show(request, name)

    async def _remove(self, request: web.Request) -> web.Response:
        await self._store.write(RemoveService(service=request.match_info["service"]), request_id(request))
        return web.Response(status=204)
