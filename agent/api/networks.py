"""Routes about networks."""

import contextlib

from aiohttp import web

from agent.api.exchange import refresh_if_possible, request_id
from agent.api.leavers import await_leavers
from agent.api.routing import Route, delete, get, post
from agent.api.views import natural_order, shown_time
from agent.peers.everyone import Everyone
from agent.peers.owners import Owners
from swarm.api.networks import RESERVED_NAMES, ConnectRequest, NetworkRequest, NetworkView
from swarm.commands.networks import ConnectVm, CreateNetwork, DisconnectVm, RemoveNetwork
from swarm.errors import Conflict, IgniteError, InvalidInput
from swarm.lookup import find_network, find_vm, network_id
from swarm.overlay.addresses import SUBNET_POOLS, gateway
from swarm.records import Attachment, Network
from swarm.spec_checks import check_aliases
from swarm.state import State
from swarm.store import Store
from swarm.validation import check_labels, check_name, parse_subnet


def _view(state: State, network: Network, *, with_members: bool) -> NetworkView:
    def on_it(attachments: tuple[Attachment, ...]) -> list[str]:
        return [each.address for each in attachments if each.network == network.name]

    vms, services = (state.vms.values(), state.services.values()) if with_members else ((), ())
    return NetworkView(
        id=network_id(state, network),
        name=network.name,
        subnet=network.subnet,
        gateway=gateway(network),
        internal=network.internal,
        labels=network.labels,
        created=shown_time(network.created or state.cluster.created),
        vms={vm.name: address for vm in vms for address in on_it(vm.attachments)},
        services={each.name: address for each in services for address in on_it(each.virtual_addresses)},
    )


async def network_command(body: NetworkRequest, key: bytes, everyone: Everyone | None) -> CreateNetwork:
    """With `everyone`, the nodes are asked which of their routes are in the way."""
    check_name("network", body.name)
    if body.name in RESERVED_NAMES:
        raise InvalidInput(f"--network {body.name} has a meaning of its own; choose another name")
    check_labels("--label", body.labels)
    candidates = (parse_subnet(body.subnet),) if body.subnet else SUBNET_POOLS
    return CreateNetwork(
        network_id=key.hex(),
        name=body.name,
        subnet=body.subnet,
        internal=body.internal,
        labels=body.labels,
        routes=await everyone.routes_overlapping(candidates) if everyone else {},
    )


class NetworkRoutes:
    def __init__(self, store: Store, everyone: Everyone, owners: Owners) -> None:
        self._store = store
        self._everyone = everyone
        self._owners = owners

    def routes(self) -> list[Route]:
        return [
            get("/networks", self._list, "List the networks"),
            post("/networks", self._create, "Create a network", status=201),
            get("/networks/{network}", self._inspect, "Show a network and who is on it"),
            delete("/networks/{network}", self._remove, "Remove a network"),
            post("/networks/{network}/connect", self._connect, "Connect a VM to a network"),
            post("/networks/{network}/disconnect", self._disconnect, "Disconnect a VM from a network"),
        ]

    async def _list(self, request: web.Request) -> list[NetworkView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        networks = sorted(state.networks.values(), key=lambda network: natural_order(network.name))
        return [_view(state, network, with_members=False) for network in networks]

    async def _inspect(self, request: web.Request) -> NetworkView:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        return _view(state, find_network(state, request.match_info["network"]), with_members=True)

    async def _create(self, request: web.Request, body: NetworkRequest) -> NetworkView:
        key, store = request_id(request), self._store
        await store.refresh()
        await store.write(await network_command(body, key, self._everyone), key)
        return _view(store.state, find_network(store.state, body.name), with_members=True)

    async def _remove(self, request: web.Request) -> None:
        store, key = self._store, request_id(request)
        await store.refresh()
        if not store.has_applied(key):
            name = find_network(store.state, request.match_info["network"]).name
            await await_leavers(store, lambda vm: any(each.network == name for each in vm.attachments))
            await store.write(RemoveNetwork(network=name), key)

    async def _connect(self, request: web.Request, body: ConnectRequest) -> None:
        network = request.match_info["network"]
        check_aliases("--alias", body.aliases)
        command = ConnectVm(vm=body.vm, network=network, aliases=body.aliases, address=body.ip)
        await self._store.write(command, request_id(request))
        try:
            await self._await_effect(body.vm)
        except Conflict:
            with contextlib.suppress(IgniteError):
                await self._store.write(DisconnectVm(vm=body.vm, network=network))
            raise

    async def _disconnect(self, request: web.Request, body: ConnectRequest) -> None:
        command = DisconnectVm(vm=body.vm, network=request.match_info["network"])
        await self._store.write(command, request_id(request))
        await self._await_effect(body.vm)

    async def _await_effect(self, vm: str) -> None:
        await self._owners.await_compliance(find_vm(self._store.state, vm))
        await self._everyone.await_forwarding(self._store.state.version)
