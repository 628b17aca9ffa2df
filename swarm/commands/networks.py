"""Networks, and who is on them."""

import itertools
from ipaddress import IPv4Network

from msgspec.structs import replace

from swarm.commands.admission import take_addresses, way_out_first
from swarm.commands.base import Command
from swarm.errors import Conflict, InvalidInput
from swarm.lookup import find_network, find_vm
from swarm.overlay.addresses import SUBNET_POOLS, is_usable_address, pool_subnets
from swarm.records import Attachment, Network, Vm
from swarm.spec_checks import MAX_NETWORKS_PER_VM
from swarm.specs import DEFAULT_NETWORK, NetworkUse
from swarm.state import State
from swarm.validation import parse_subnet

MAX_NETWORKS = 256  # every node has links and a name server for each
_VNIS = 1 << 24


class CreateNetwork(Command, frozen=True, kw_only=True):
    network_id: str
    name: str
    subnet: str = ""
    internal: bool = False
    labels: dict[str, str] = {}
    routes: dict[str, str] = {}  # nodes' routes that may be in the way, and the name of a node that has each

    def apply(self, state: State, now: float) -> None:
        if any(name.lower() == self.name.lower() for name in state.networks):
            raise Conflict(f"network {self.name} exists already; choose another name")
        if len(state.networks) >= MAX_NETWORKS:
            raise Conflict(f"a swarm has at most {MAX_NETWORKS} networks; remove unused ones")
        subnet = self._choose_subnet(state)
        # Counting from the version keeps a removed network's id out of use while nodes still have its links.
        used = {0, *(network.vni for network in state.networks.values())}
        vni = next(n % _VNIS for n in itertools.count(state.version) if n % _VNIS not in used)
        state.networks[self.name] = Network(
            id=self.network_id,
            name=self.name,
            created=now,
            vni=vni,
            subnet=str(subnet),
            internal=self.internal,
            labels=self.labels,
        )

    def _choose_subnet(self, state: State) -> IPv4Network:
        owners = {state.cluster.node_subnet: "the nodes' own subnet"}
        owners |= {network.subnet: f"network {network.name}" for network in state.networks.values()}
        owners |= {route: f"a route on node {node}" for route, node in self.routes.items()}
        taken = [IPv4Network(subnet) for subnet in owners]
        if self.subnet:
            wanted = parse_subnet(self.subnet)
            if other := next(filter(wanted.overlaps, taken), None):
                raise Conflict(f"--subnet {wanted} overlaps {other}, {owners[str(other)]}; choose another")
            return wanted
        for candidate in pool_subnets():
            if not any(map(candidate.overlaps, taken)):
                return candidate
        raise Conflict(f"no subnet is free in {' or '.join(map(str, SUBNET_POOLS))}; name one with --subnet")


class RemoveNetwork(Command, frozen=True, kw_only=True):
    network: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        name = find_network(state, self.network).name
        if name == DEFAULT_NETWORK:
            raise InvalidInput("the default network cannot be removed")
        users = {
            *(s.name for s in state.services.values() if any(use.name == name for use in s.spec.networks)),
            *(vm.name for vm in state.vms.values() if any(nic.network == name for nic in vm.attachments)),
        }
        if users:
            raise Conflict(
                f"network {name} is in use by {', '.join(sorted(users)[:5])}; remove or disconnect them first"
            )
        for service in list(state.services.values()):
            kept = tuple(address for address in service.virtual_addresses if address.network != name)
            if kept != service.virtual_addresses:  # the leader has yet to see that it left
                state.put_service(replace(service, virtual_addresses=kept))
        del state.networks[name]


def _rewirable(state: State, text: str) -> Vm:
    vm = find_vm(state, text)
    if vm.replica:
        raise Conflict(f"{vm.name} is a replica; use `ign service update --network-add` or `--network-rm`")
    if vm.move:
        raise Conflict(f"{vm.name} is moving; try again when it has arrived")
    if vm.is_being_restored or (vm.operation and vm.operation.halts):
        raise Conflict(f"{vm.name} is busy with a snapshot; try again when that is done")
    return vm


def _rewire(state: State, vm: Vm, attachments: tuple[Attachment, ...]) -> None:
    uses = tuple(NetworkUse(name=each.network, aliases=each.aliases) for each in attachments)
    state.put_vm(replace(vm, attachments=attachments, spec=replace(vm.spec, networks=uses)))


class ConnectVm(Command, frozen=True, kw_only=True):
    vm: str  # as the user typed it, as is `network`
    network: str
    aliases: tuple[str, ...] = ()
    address: str = ""

    def apply(self, state: State, now: float) -> None:
        vm, network = _rewirable(state, self.vm), find_network(state, self.network)
        if any(each.network == network.name for each in vm.attachments):
            raise Conflict(f"{vm.name} is on network {network.name} already")
        if len(vm.attachments) >= MAX_NETWORKS_PER_VM:
            raise Conflict(f"a VM has at most {MAX_NETWORKS_PER_VM} networks; disconnect {vm.name} from one")
        card = next(n for n in itertools.count() if all(each.card != n for each in vm.attachments))
        if card >= vm.cards and not vm.has_ended:
            raise Conflict(f"{vm.name} has no spare network card left; `ign restart {vm.name}` gives it more")
        if self.address and not is_usable_address(network, self.address):
            raise InvalidInput(f"--ip {self.address[:40]!r} is not an address for a VM in {network.subnet}")
        if self.address in state.taken_addresses.get(network.name, ()):
            raise Conflict(f"--ip {self.address} is in use; choose another")
        address = self.address or take_addresses(state, [NetworkUse(name=network.name)])[0].address
        added = Attachment(network=network.name, address=address, aliases=self.aliases, card=card)
        _rewire(state, vm, way_out_first(state, (*vm.attachments, added)))


class DisconnectVm(Command, frozen=True, kw_only=True):
    vm: str  # as the user typed it, as is `network`
    network: str

    def apply(self, state: State, now: float) -> None:
        vm, network = _rewirable(state, self.vm), find_network(state, self.network)
        kept = tuple(each for each in vm.attachments if each.network != network.name)
        if kept == vm.attachments:
            raise Conflict(f"{vm.name} is not on network {network.name}")
        _rewire(state, vm, kept)
