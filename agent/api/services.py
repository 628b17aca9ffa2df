"""Routes about services. They return once the log has the change; the leader does the rest."""

from aiohttp import web
from msgspec.structs import replace

from agent.api.exchange import refresh_if_possible, request_id
from agent.api.routing import Route, delete, get, post
from agent.api.views import natural_order, service_view, vm_view
from agent.api.workloads import checked_spec, with_full_names
from swarm.api.services import ScaleRequest, ServiceRequest, ServiceUpdateRequest, ServiceView
from swarm.api.vms import VmView
from swarm.commands.services import CreateService, RemoveService, RollBackService, ScaleService, UpdateService
from swarm.decisions.scheduler import check_could_ever_fit
from swarm.errors import InvalidInput
from swarm.lookup import find_service
from swarm.records import Definition, Service
from swarm.spec_checks import check_policy, check_service_shape
from swarm.store import Store
from swarm.validation import MAX_REPLICAS, check_ports, check_range, check_service_name


async def _checked_definition(store: Store, body: ServiceRequest) -> Definition:
    replicas = 0 if body.mode == "global" else body.replicas
    check_ports(body.ports)
    check_range("--replicas", replicas, 0, MAX_REPLICAS)
    check_policy(body.policy)
    spec = await checked_spec(store, body, of_service=True)
    definition = Definition(spec=spec, replicas=replicas, ports=body.ports, policy=body.policy)
    check_service_shape(body.mode, body.singleton, definition)
    await store.look_up(lambda state: check_could_ever_fit(state, spec))
    return definition


async def service_command(store: Store, body: ServiceRequest, key: bytes) -> CreateService:
    name = body.name or f"service-{key.hex()[:8]}"
    check_service_name(name)
    definition = await _checked_definition(store, body)
    return CreateService(
        service_id=key.hex(),
        name=name,
        spec=definition.spec,
        replicas=definition.replicas,
        ports=definition.ports,
        policy=definition.policy,
        singleton=body.singleton,
        mode=body.mode,
    )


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

    def routes(self) -> list[Route]:
        return [
            get("/services", self._list, "List the services"),
            post("/services", self._create, "Create a service", status=201),
            get("/services/{service}", self._inspect, "Show a service"),
            delete("/services/{service}", self._remove, "Remove a service"),
            post("/services/{service}/update", self._update, "Begin a rolling update"),
            post("/services/{service}/rollback", self._roll_back, "Begin a rollback"),
            post("/services/{service}/scale", self._scale, "Set the number of replicas"),
            get(
                "/services/{service}/vms",
                self._list_replicas,
                "List a service's replicas and their predecessors",
            ),
        ]

    async def _list(self, request: web.Request) -> list[ServiceView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        services = sorted(state.services.values(), key=lambda service: natural_order(service.name))
        return [service_view(state, service) for service in services]

    async def _inspect(self, request: web.Request) -> ServiceView:
        await refresh_if_possible(request, self._store)
        return self._show(request.match_info["service"])

    def _show(self, name: str) -> ServiceView:
        state = self._store.state
        return service_view(state, find_service(state, name))

    async def _list_replicas(self, request: web.Request) -> list[VmView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        replicas = state.replicas_of(find_service(state, request.match_info["service"]).id)
        replicas.sort(key=lambda vm: (natural_order(vm.name), -vm.serial))
        return [vm_view(state, vm) for vm in replicas]

    async def _create(self, request: web.Request, body: ServiceRequest) -> ServiceView:
        key = request_id(request)
        store = self._store
        command = await service_command(store, body, key)
        spec = await store.look_up(lambda state: with_full_names(state, command.spec))
        await store.write(replace(command, spec=spec), key)
        return self._show(key.hex())

    async def _update(self, request: web.Request, body: ServiceUpdateRequest) -> ServiceView:
        store = self._store
        await store.refresh()
        service = find_service(store.state, request.match_info["service"])
        _check_same_kind(service, body.definition)
        definition = await _checked_definition(store, body.definition)
        spec, old = with_full_names(store.state, definition.spec), service.spec
        if not body.resolve_image and spec.image == old.image:
            spec = replace(spec, image_digest=old.image_digest)
        if spec.kernel == old.kernel:
            spec = replace(spec, kernel_digest=old.kernel_digest)
        definition = replace(definition, spec=spec)
        command = UpdateService(
            service_id=service.id, definition=definition, version=body.version, force=body.force
        )
        await store.write(command, request_id(request))
        return self._show(service.id)

    async def _roll_back(self, request: web.Request) -> ServiceView:
        name = request.match_info["service"]
        await self._store.write(RollBackService(service=name), request_id(request))
        return self._show(name)

    async def _scale(self, request: web.Request, body: ScaleRequest) -> ServiceView:
        name = request.match_info["service"]
        check_range("the number of replicas", body.replicas, 0, MAX_REPLICAS)
        await self._store.write(ScaleService(service=name, replicas=body.replicas), request_id(request))
        return self._show(name)

    async def _remove(self, request: web.Request) -> None:
        await self._store.write(RemoveService(service=request.match_info["service"]), request_id(request))
