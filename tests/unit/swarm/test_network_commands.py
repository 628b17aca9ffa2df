import pytest

from swarm.commands.networks import ConnectVm, CreateNetwork, DisconnectVm, RemoveNetwork
from swarm.commands.services import RemoveService
from swarm.commands.vms import CreateVm, StartVm
from swarm.errors import InvalidInput, NotFound
from swarm.specs import NetworkUse, Policy, Port
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, spec


def network(name, **details):
    return CreateNetwork(network_id=f"id-{name}", name=name, **details)


def uses(*names):
    return tuple(NetworkUse(name=name) for name in names)


@pytest.fixture
def world():
    world = World()
    world.do(network("back", subnet="10.1.0.0/24", internal=True), network("a"), network("b"))
    return world


def test_a_subnet_may_overlap_nothing(world):
    world.refuses(network("c", subnet="10.1.0.128/25"), "overlaps 10.1.0.0/24, network back")
    world.refuses(network("c", subnet="10.212.0.0/24"), "the nodes' own subnet")
    world.refuses(network("c", subnet="10.2.0.0/24", routes={"10.2.0.0/16": "n3"}), "a route on node n3")
    world.refuses(network("A"), "exists already")
    world.do(network("c", routes={"10.216.8.0/24": "n1"}))
    assert [world.state.networks[name].subnet for name in "abc"] == [f"10.216.{n}.0/22" for n in (0, 4, 12)]


def test_a_network_goes_only_when_nobody_is_on_it_and_its_id_is_not_reused(world):
    cluster, vni = Cluster(world), world.state.networks["a"].vni
    world.service("web", "n1", networks=uses("a"))
    cluster.settle(1)
    world.refuses(RemoveNetwork(network="a"), "in use by web")
    world.refuses(RemoveNetwork(network="default"), "cannot be removed", InvalidInput)
    world.do(RemoveService(service="web"))
    cluster.settle(1)
    world.do(RemoveNetwork(network="id-a"), network("a"))
    assert world.state.networks["a"].vni != vni
    world.refuses(CreateVm(vm_id="x", name="x", spec=spec(networks=uses("z"))), "no such network", NotFound)


def test_a_virtual_address_lasts_as_long_as_the_service_is_on_the_network(world):
    cluster = Cluster(world)

    def addresses():
        cluster.settle(20)
        return {each.network: each.address for each in world.state.services["web"].virtual_addresses}

    world.service("web", replicas=1, networks=uses("a", "back"))
    first = addresses()
    cluster.update("web", networks=uses("b", "a"))
    second = addresses()
    assert (first.keys(), second.keys(), second["a"]) == ({"a", "back"}, {"a", "b"}, first["a"])
    cluster.update("web", policy=Policy(endpoint_mode="dnsrr"))
    assert addresses() == {}


def test_connecting_takes_a_spare_card_and_the_way_out_comes_first(world):
    def cards():
        return [(each.network, each.card) for each in world.state.vms["pet"].attachments]

    world.run("pet", "n1", networks=uses("back"))
    world.do(ConnectVm(vm="pet", network="a"), ConnectVm(vm="pet", network="b", address="10.216.4.9"))
    assert cards() == [("a", 1), ("b", 2), ("back", 0)]
    world.refuses(ConnectVm(vm="pet", network="default"), "no spare network card")
    world.refuses(ConnectVm(vm="pet", network="a"), "already")
    world.do(DisconnectVm(vm="pet", network="a"))
    for address in ("10.216.0.1", "10.216.3.255", "10.1.0.9", "x"):
        world.refuses(ConnectVm(vm="pet", network="a", address=address), "--ip", InvalidInput)
    world.do(ConnectVm(vm="pet", network="default"))
    world.report("pet", "exited")
    world.do(ConnectVm(vm="pet", network="a"), StartVm(vm_id="pet"))
    assert (cards(), world.state.vms["pet"].cards) == ([("b", 0), ("default", 1), ("a", 2), ("back", 3)], 6)


def test_neither_a_replica_nor_a_moving_vm_is_rewired(world):
    world.service("web", "n1")
    world.run("pet", "n1")
    world.move("pet", "n2", until="copying")
    world.refuses(ConnectVm(vm="web.1", network="a"), "--network-add")
    world.refuses(DisconnectVm(vm="pet", network="default"), "is moving")


def test_a_port_is_taken_by_number_and_protocol_and_one_can_be_chosen(world):
    def publish(name, *ports):
        return CreateVm(vm_id=name, name=name, spec=spec(), ports=ports)

    any_port = Port(published=0, target=80)
    world.do(publish("a", Port(published=30000, target=1), any_port))
    world.do(publish("b", Port(published=30000, target=1, protocol="udp"), any_port))
    assert [port.published for name in "ab" for port in world.state.vms[name].ports] == [
        30000,
        30001,
        30000,
        30002,
    ]
    world.refuses(publish("c", Port(published=51820, target=1, protocol="udp")), "WireGuard")
