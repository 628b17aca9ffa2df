"""The rules of VMs, services and images, and how users name them."""

import pytest

from swarm.commands.nodes import AbandonReplicas, SetAvailability
from swarm.commands.replicas import CreateReplica
from swarm.commands.services import CreateService, RemoveService, ScaleService
from swarm.commands.vms import AssignVm, CreateVm, ExplainPending, RemoveVm, ReportVm, StopVm
from swarm.errors import InvalidInput, NotFound
from swarm.lookup import find_image, find_node, find_service, find_vm
from tests.unit.swarm.world import World, add_image, image, ports, spec


@pytest.fixture
def world():
    return World()


def create_vm(name, *publish, **changes):
    return CreateVm(vm_id="new", name=name, spec=spec(**changes), ports=ports(*publish))


def create_service(name, *publish, replicas=1, singleton=False):
    return CreateService(
        service_id="new",
        name=name,
        spec=spec(),
        replicas=replicas,
        ports=ports(*publish),
        singleton=singleton,
    )


def address(world, vm_id):
    return world.state.vms[vm_id].attachments[0].address


@pytest.mark.parametrize("create", [create_vm, create_service])
def test_names_and_ports_have_one_owner(world, create):
    world.run("db", publish=[5432])
    world.service("web", publish=[8080])
    world.refuses(create("DB"), "the name DB is taken by a VM; choose another, or `ign rm DB`")
    world.refuses(create("web"), "taken by a service; choose another, or `ign service rm web`")
    world.refuses(create("x", 5432), "port 5432 is already published by db")
    world.refuses(create("x", 80, 8080), "port 8080 is already published by web")
    world.refuses(create("x", 2377), "port 2377 is where nodes join")
    world.refuses(create("x", 80, 80), "port 80 is published twice", InvalidInput)


def test_an_ended_vm_frees_its_port_and_memory_but_keeps_its_name_and_address(world):
    world.run("db", "n1", publish=[5432])
    world.report("db", "exited", exit_code=3)
    assert (world.state.vms["db"].exit_code, world.state.reserved_mib) == (3, {})
    world.refuses(create_vm("db"), "is taken")
    world.run("other", publish=[5432])
    assert (address(world, "db"), address(world, "other")) == ("10.213.0.2", "10.213.0.3")


def test_a_freed_address_is_the_last_to_be_used_again():
    world = World(subnet="10.213.0.0/29")
    world.run("first")
    world.do(RemoveVm(vm_id="first", force=True))
    for name in "abcde":
        world.run(name)
    assert [address(world, name)[-1] for name in "abcde"] == list("34562")
    world.refuses(create_vm("f"), "all 5 addresses of 10.213.0.0/29 are in use")


def test_a_vm_needs_a_known_image_and_a_command(world):
    world.do(add_image("bare", image("bare", cmd=())))
    world.refuses(create_vm("x", image="nginx"), "no such image: 'nginx'", NotFound)
    world.refuses(create_vm("x", image="bare"), "names no command", InvalidInput)
    world.do(create_vm("x", image="bare", command=("sh",)))


def test_a_service_keeps_its_image_when_the_name_moves_on(world):
    world.service("web", replicas=1)
    world.do(add_image("app", image("newer")), CreateReplica(vm_id="web.1", service_id="web", slot=1))
    world.run("db")
    assert world.state.vms["web.1"].spec.image_digest == image("app").digest
    assert world.state.vms["db"].spec.image_digest == image("newer").digest


def test_a_vm_is_placed_once_and_only_where_it_fits(world):
    world.run("large", "n1", memory_mib=4000)
    world.run("db")
    world.run("wide", vcpus=5)
    world.fail_node("n2")
    world.do(SetAvailability(node_id="n3", availability="pause"))
    world.refuses(AssignVm(vm_id="db", node_id="n1"), "db needs 512 MiB, and node n1 has 96 MiB free")
    world.refuses(AssignVm(vm_id="db", node_id="n2"), "node n2 is down")
    world.refuses(AssignVm(vm_id="db", node_id="n3"), "node n3 takes no new VMs")
    world.add_node("n4")
    world.refuses(AssignVm(vm_id="wide", node_id="n4"), "wide has 5 vCPUs, and node n4 4 CPUs")
    world.do(ExplainPending(vm_id="db", reason="no room"), AssignVm(vm_id="db", node_id="n4"))
    world.refuses(AssignVm(vm_id="db", node_id="n4"), "db is starting")
    world.do(ExplainPending(vm_id="db", reason="too late"))
    assert world.state.vms["db"].reason == ""


def test_only_the_present_copy_of_a_vm_has_a_say(world):
    world.run("db")
    world.refuses(ReportVm(vm_id="db", node_id="", epoch=0, state="running"), "out of date")
    world.start("db", "n1")
    world.move("db", "n2")
    world.move("db", "n1")
    world.refuses(ReportVm(vm_id="db", node_id="n1", epoch=0, state="failed"), "out of date")
    world.refuses(ReportVm(vm_id="db", node_id="n2", epoch=1, state="failed"), "out of date")
    world.report("db", "exited")
    world.refuses(ReportVm(vm_id="db", node_id="n1", epoch=2, state="running"), "out of date")


def test_stopping_waits_for_the_owner_unless_there_is_none(world):
    world.run("db", "n1")
    world.run("waiting")
    world.do(StopVm(vm_id="db", timeout=3), StopVm(vm_id="waiting"))
    db, waiting = world.state.vms.values()
    assert (db.state, db.desired, db.stop_timeout) == ("running", "stopped", 3)
    assert (waiting.state, waiting.reason) == ("exited", "stopped before it was placed")


def test_removing_a_running_vm_takes_force(world):
    world.run("db", "n1", publish=[80])
    world.refuses(RemoveVm(vm_id="db"), "db is running; stop it first, or use `ign rm -f`")
    world.do(RemoveVm(vm_id="db", force=True))
    world.refuses(RemoveVm(vm_id="db"), "has been removed", NotFound)
    world.run("db", publish=[80])


def test_a_slot_holds_one_replica_until_that_has_ended(world):
    world.service("web", "n1")
    successor = CreateReplica(vm_id="next", service_id="web", slot=1)
    for slot in (0, 2):
        world.refuses(CreateReplica(vm_id="next", service_id="web", slot=slot), "no longer needs")
    world.do(StopVm(vm_id="web.1"))
    world.refuses(successor, "web.1 exists already")
    world.report("web.1", "exited")
    world.do(successor)
    assert world.state.taken_addresses == {"default": {address(world, "next")}}


def test_removing_a_service_frees_its_name_and_ports_at_once(world):
    world.service("web", "n1", publish=[80])
    world.do(RemoveService(service="WEB"), create_service("web", 80))
    assert [vm.id for vm in world.state.orphaned_replicas()] == ["web.1"]
    world.refuses(CreateReplica(vm_id="late", service_id="web", slot=1), "no longer needs")
    world.refuses(RemoveService(service=""), "no such service", NotFound)


def test_a_singleton_has_at_most_one_replica(world):
    world.refuses(create_service("lock", replicas=2, singleton=True), "0 or 1 replicas, not 2", InvalidInput)
    world.service("lock", singleton=True)
    world.refuses(ScaleService(service="lock", replicas=2), "0 or 1 replicas", InvalidInput)


@pytest.mark.parametrize("write_off", [AbandonReplicas(node_id="n2"), RemoveVm(vm_id="lock.1", force=True)])
def test_a_singleton_that_may_still_run_gets_no_successor_until_it_has_been_outwaited(world, write_off):
    world.service("lock", "n2", singleton=True)
    world.fail_node("n2")
    world.do(write_off)
    end = world.state.version
    world.do(ScaleService(service="lock", replicas=0), ScaleService(service="lock", replicas=1))
    for outwaited in (0, end - 1):
        world.refuses(
            CreateReplica(vm_id="next", service_id="lock", slot=1, outwaited=outwaited),
            "may still be running",
        )
    world.do(CreateReplica(vm_id="next", service_id="lock", slot=1, outwaited=end))
    assert world.state.services["lock"].unconfirmed_end == 0


def test_a_name_goes_before_an_id_and_the_start_of_an_id_must_be_unique(world):
    for vm_id, name in (("abc1", "one"), ("abc2", "two"), ("fff", "abc1")):
        world.do(CreateVm(vm_id=vm_id, name=name, spec=spec()))
    state = world.state
    assert [find_vm(state, text).id for text in ("ONE", "abc2", "f", "abc1")] == [
        "abc1",
        "abc2",
        "fff",
        "fff",
    ]
    with pytest.raises(InvalidInput, match="'ab' starts the ids of 2 VMs"):
        find_vm(state, "ab")
    with pytest.raises(NotFound, match="no such service: 'one'"):
        find_service(state, "one")
    assert find_node(state, "N2").id == "n2"


def test_a_replicas_name_means_the_newest_in_its_slot_even_after_its_service_has_gone(world):
    world.service("web", "n1")
    world.report("web.1", "failed")
    world.do(CreateReplica(vm_id="newest", service_id="web", slot=1))
    assert find_vm(world.state, "Web.1").id == "newest"
    world.do(RemoveService(service="web"))
    assert find_vm(world.state, "WEB.1").id == "newest"


@pytest.mark.parametrize("text", ["app", "app:latest", "docker.io/library/app", image().id, image().id[7:19]])
def test_an_image_is_found_as_in_docker(world, text):
    assert find_image(world.state, text).image == image()


@pytest.mark.parametrize("find", [find_vm, find_service, find_node, find_image])
@pytest.mark.parametrize("text", ["", ".", "sha256:", "a\nb", "z" * 10_000], ids=lambda text: repr(text[:9]))
def test_what_is_not_found_is_named_in_one_short_line(find, text):
    world = World(nodes=1)
    world.service("web", "n1")
    with pytest.raises(NotFound, match=r"\Ano such .{1,300}\Z"):
        find(world.state, text)
