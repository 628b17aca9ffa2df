"""From the replicated state to the network that one node should have."""

from collections.abc import Iterable, Iterator

from swarm.journal import Change
from swarm.overlay.addresses import gateway, node_ranges, segment_address, tunnel_address
from swarm.overlay.plan import (
    NOTHING,
    Endpoint,
    Layout,
    Name,
    Peer,
    Segment,
    Share,
    Tunnel,
    VirtualAddress,
    guest_mtu,
    tunnel_mtu,
)
from swarm.records import Service, Vm
from swarm.roster import Roster
from swarm.state import State


def _tunnel(roster: Roster, node_id: str, private_key: str) -> Tunnel:
    me = roster.members[node_id]
    peers = tuple(
        Peer(
            public_key=member.facts.public_key,
            endpoint=member.facts.address,
            port=member.facts.wireguard_port,
            tunnel_address=tunnel_address(roster.node_subnet, member.number),
            segment_address=segment_address(roster.node_subnet, member.number),
        )
        for key, member in roster.members.items()
        if key != node_id
    )
    return Tunnel(
        private_key=private_key,
        port=me.facts.wireguard_port,
        address=tunnel_address(roster.node_subnet, me.number),
        subnet=str(node_ranges(roster.node_subnet)[0]),
        mtu=tunnel_mtu(roster.underlay_mtu),
        peers=peers,
    )


def plan_layout(state: State, roster: Roster, node_id: str, private_key: str | None) -> Layout:
    """Without `private_key` there is no tunnel: the node has joined nothing."""
    mtu = guest_mtu(roster.underlay_mtu)
    return Layout(
        tunnel=_tunnel(roster, node_id, private_key) if private_key else None,
        segment_address=segment_address(roster.node_subnet, roster.members[node_id].number),
        segment_address_range=str(node_ranges(roster.node_subnet)[1]),
        segments=tuple(
            Segment(each.vni, each.name.lower(), each.subnet, gateway(each), mtu, each.internal)
            for each in state.networks.values()
        ),
    )


class Planner:
    """Keeps the shares of all VMs and services, and looks only at those that a change can have touched."""

    def __init__(self) -> None:
        self.shares: dict[str, Share] = {}  # by the id of the VM or service
        self._state = State()
        self._position = 0
        self._node_id = ""
        self._hosts: dict[str, str] = {}

    def follow(self, state: State, roster: Roster, node_id: str) -> dict[str, Share]:
        """Returns the shares that have changed since the last call; `NOTHING` for those that are gone."""
        is_sequel = state is self._state and node_id == self._node_id
        changes = state.journal.since(self._position) if is_sequel else None
        hosts = roster.tunnel_addresses()
        nodes = {key for key, _ in hosts.items() ^ self._hosts.items()}
        self._state, self._position, self._node_id, self._hosts = (
            state,
            state.journal.position,
            node_id,
            hosts,
        )
        owners: Iterable[str]
        if changes is None:
            owners = [*self.shares, *state.vms, *state.services]
        else:
            owners = self._touched_by(changes, nodes)
        changed = {}
        for owner in dict.fromkeys(owners):
            share = self._share(owner)
            if share != self.shares.get(owner, NOTHING):
                changed[owner] = self.shares[owner] = share
                if share == NOTHING:
                    del self.shares[owner]
        return changed

    def _touched_by(self, changes: list[Change], nodes: set[str]) -> Iterator[str]:
        """Networks are left out: one comes before its first user, and goes after its last."""
        vms = [vm for node_id in nodes for vm in self._state.vms_on(node_id)]
        for change in changes:
            vms += [vm for vm in (change.before, change.after) if isinstance(vm, Vm)]
            if change.table == "services":
                yield change.key
                if change.before is None or change.after is None:
                    vms += self._state.replicas_of(change.key)
        for vm in vms:
            yield vm.id
            if vm.replica:
                yield vm.replica.service_id

    def _share(self, owner: str) -> Share:
        if vm := self._state.vms.get(owner):
            return NOTHING if vm.has_ended else self._vm_share(vm)
        service = self._state.services.get(owner)
        return self._service_share(service) if service else NOTHING

    def _vm_share(self, vm: Vm) -> Share:
        if vm.node_id not in self._hosts:
            return Share(ports=vm.ports)
        # Until a move has finished, its source takes the VM's stray frames in, and passes them on.
        is_here = self._node_id in (vm.node_id, vm.move.source if vm.move else None)
        # A new service may have the name of one that was removed.
        has_name = not vm.replica or vm.replica.service_id in self._state.services
        endpoints, names = [], []
        for attachment in vm.attachments:
            vni, addresses = self._state.networks[attachment.network].vni, (attachment.address,)
            endpoints.append(Endpoint(vni, attachment.address, None if is_here else self._hosts[vm.node_id]))
            aliases = () if vm.replica else attachment.aliases  # a replica's lead to its service
            names += [Name(vni, name.lower(), addresses) for name in (vm.name, *aliases) if has_name]
            for name in dict.fromkeys((vm.id[:12], vm.hostname)):
                names.append(Name(vni, name.lower(), addresses, is_fallback=True))
        backends, local_backends = self._backends([vm] if vm.ports and vm.is_serving else [])
        return Share(
            endpoints=tuple(endpoints),
            is_replica=vm.replica is not None,
            names=tuple(names),
            ports=vm.ports,
            backends=backends,
            local_backends=local_backends,
        )

    def _service_share(self, service: Service) -> Share:
        state = self._state
        replicas = [
            vm for vm in state.replicas_of(service.id) if vm.is_in_rotation and vm.node_id in self._hosts
        ]
        virtual = {each.network: each.address for each in service.virtual_addresses}
        aliases = {use.name: use.aliases for use in service.spec.networks}
        # During an update, replicas may be on networks that the service has left.
        members: dict[str, list[str]] = {network: [] for network in (*aliases, *virtual)}
        for vm in replicas:
            for attachment in vm.attachments:
                members.setdefault(attachment.network, []).append(attachment.address)
        virtual_addresses, names = [], []
        for network, listed in members.items():
            vni, tasks = state.networks[network].vni, tuple(listed)
            if network in virtual:
                virtual_addresses.append(VirtualAddress(vni, virtual[network], tasks))
            for name in map(str.lower, (service.name, *aliases.get(network, ()))):
                names.append(Name(vni, name, (virtual[network],) if network in virtual else tasks))
                names.append(Name(vni, f"tasks.{name}", tasks))
        backends, local_backends = self._backends(replicas if service.ports else [])
        return Share(
            virtual_addresses=tuple(virtual_addresses),
            names=tuple(names),
            ports=service.ports,
            backends=backends,
            local_backends=local_backends,
        )

    def _backends(self, vms: list[Vm]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """All, and those on this node."""
        nodes = {vm.attachments[0].address: vm.node_id for vm in vms if vm.attachments}
        return tuple(nodes), tuple(address for address, node in nodes.items() if node == self._node_id)
