"""From the replicated state to the network that one node should have."""

from swarm.overlay.addresses import gateway, node_ranges, segment_address, tunnel_address
from swarm.overlay.plan import (
    Backend,
    Endpoint,
    Peer,
    Plan,
    PublishedPort,
    Segment,
    Tunnel,
    guest_mtu,
    tunnel_mtu,
)
from swarm.records import Network, Vm
from swarm.roster import Roster
from swarm.specs import Port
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


def _segment(state: State, network: Network, roster: Roster, node_id: str) -> Segment:
    hosts = roster.tunnel_addresses()
    endpoints = []
    names: dict[str, list[str]] = {service.name.lower(): [] for service in state.services.values()}
    for vm in state.vms.values():
        if vm.has_ended or vm.node_id not in hosts:
            continue
        for attachment in vm.attachments:
            if attachment.network != network.name:
                continue
            # Until a move has finished, its source takes the VM's stray frames in, and passes them on.
            is_here = node_id in (vm.node_id, vm.move.source if vm.move else None)
            endpoints.append(Endpoint(attachment.address, None if is_here else hosts[vm.node_id]))
            names.setdefault(vm.hostname, [attachment.address])
            if vm.replica and vm.replica.service_id not in state.services:
                continue  # a new service may have the name by now
            names[vm.name.lower()] = [attachment.address]
            if vm.replica and vm.is_serving:
                names[vm.replica.service_name.lower()].append(attachment.address)
    return Segment(
        vni=network.vni,
        subnet=network.subnet,
        gateway=gateway(network),
        mtu=guest_mtu(roster.underlay_mtu),
        endpoints=tuple(endpoints),
        names={name: tuple(addresses) for name, addresses in names.items()},
    )


def _published(port: Port, vms: list[Vm]) -> PublishedPort:
    backends = tuple(Backend(vm.attachments[0].address, port.target) for vm in vms if vm.is_serving)
    return PublishedPort(port.published, backends)


def plan_network(state: State, roster: Roster, node_id: str, private_key: str | None) -> Plan:
    """Without `private_key` there is no tunnel: the node has joined nothing."""
    ports = [
        _published(port, state.replicas_of(service.id))
        for service in state.services.values()
        for port in service.ports
    ]
    ports += [_published(port, [vm]) for vm in state.vms.values() if not vm.has_ended for port in vm.ports]
    return Plan(
        tunnel=_tunnel(roster, node_id, private_key) if private_key else None,
        segment_address=segment_address(roster.node_subnet, roster.members[node_id].number),
        segment_address_range=str(node_ranges(roster.node_subnet)[1]),
        segments=tuple(_segment(state, network, roster, node_id) for network in state.networks.values()),
        ports=tuple(sorted(ports, key=lambda port: port.port)),
    )
