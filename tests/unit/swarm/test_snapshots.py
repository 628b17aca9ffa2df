"""The time machine in the log."""

import pytest
from msgspec.structs import replace

from swarm.commands.images import RemoveImage
from swarm.commands.moves import AdmitMove
from swarm.commands.nodes import SetAvailability
from swarm.commands.operations import (
    AbandonRestore,
    BeginOperation,
    BranchVm,
    FailOperation,
    FinishOperation,
    ResumeVm,
)
from swarm.commands.snapshots import RemoveSnapshot
from swarm.commands.vms import AssignVm, RemoveVm, ReportVm, StartVm, StopVm
from swarm.decisions.moves import admit_moves, drain_nodes
from swarm.decisions.snapshots import home_of
from swarm.decisions.stopwatch import Stopwatch
from swarm.errors import InvalidInput, NotFound
from swarm.events import happenings
from swarm.lookup import find_snapshot
from swarm.platforms import restore_mismatch
from swarm.snapshots import Contents, Operation
from swarm.specs import Mount, NetworkUse, SnapshotPolicy
from tests.unit.swarm.world import PLATFORM, World, image

DATA = (Mount(type="volume", source="data", target="/data"),)


@pytest.fixture
def world():
    world = World()
    world.run("db", "n1", mounts=DATA, snapshots=SnapshotPolicy(interval=60, keep=2), publish=[80])
    return world


def begin(name, cause="request", vm="db", **details):
    return BeginOperation(vm_id=vm, operation=Operation(id=name, cause=cause, **details))


def finish(name, vm="db"):
    contents = Contents(id=name, size=1, has_memory=True, volume_mib=(64,) if vm == "db" else ())
    return FinishOperation(vm_id=vm, operation_id=name, contents=contents)


def save(world, name, cause="request", vm="db", **details):
    world.do(begin(name, cause, vm, **details), finish(name, vm))
    return world.state.vms[vm]


def tree(world):
    return [(each.number, each.id, each.parent) for each in world.state.snapshots_of("db")]


def test_numbers_never_change_and_descendants_keep_their_place(world):
    for name in "abc":
        save(world, name)
    world.do(RemoveSnapshot(snapshot_id="b"), RemoveSnapshot(snapshot_id="c"))
    save(world, "d")
    save(world, "undo", "time-travel", target="a")
    world.report("db", "running")
    save(world, "e")
    assert tree(world) == [(1, "a", ""), (4, "d", "a"), (5, "undo", "d"), (6, "e", "a")]


def test_retention_spares_what_a_user_took_or_a_branch_needs(world):
    save(world, "mine")
    save(world, "needed", "schedule")
    world.do(BranchVm(vm_id="fork", name="fork", snapshot_id="needed"))
    for name in "abc":
        save(world, name, "schedule")
    assert [name for _, name, _ in tree(world)] == ["mine", "needed", "b", "c"]


def test_snapshots_are_found_by_number_label_and_id(world):
    world.run("other", "n2")
    save(world, "abc", label="x")
    save(world, "def", vm="other", label="y")
    assert {find_snapshot(world.state, text).id for text in ("db@snap:1", "db@x", "x", "ab")} == {"abc"}
    with pytest.raises(InvalidInput, match="name the VM"):
        find_snapshot(world.state, "snap:1")
    for text in ("db@y", "db@", "", "db@snap:0"):
        with pytest.raises(NotFound):
            find_snapshot(world.state, text)
    world.refuses(begin("again", label="x"), "has the label x")
    world.refuses(begin("trip", "time-travel", target="def"), "not a snapshot of db", InvalidInput)


def test_operations_moves_and_stops_exclude_one_another(world):
    world.do(begin("a"))
    world.refuses(begin("b"), "busy")
    move_id = world.move("db", "n2", until="queued")
    assert not list(admit_moves(world.state))
    world.refuses(AdmitMove(vm_id="db", move_id=move_id, destination="n2"), "busy")
    world.do(finish("a"))
    world.refuses(begin("b"), "is moving")
    world.advance("db")
    world.do(begin("b", "hibernation"), StopVm(vm_id="db"))
    world.refuses(finish("b"), "called off")


def test_whichever_of_finishing_and_failing_comes_first_wins(world):
    world.do(begin("a", "hibernation"), FailOperation(vm_id="db", operation_id="a", reason="interrupted"))
    world.refuses(finish("a"), "called off")
    save(world, "b", "hibernation")
    world.do(FailOperation(vm_id="db", operation_id="b", reason="too late"))
    assert world.state.vms["db"].state == "hibernated"


def test_a_hibernated_vm_frees_its_memory_and_keeps_all_else(world):
    address = world.state.vms["db"].attachments
    vm = save(world, "a", "hibernation")
    assert (vm.attachments, vm.is_in_rotation, world.state.reserved_mib) == (address, False, {})
    assert (world.state.port_owners[80, "tcp"], world.state.volume_holders) == ("db", {vm.volumes[0]: "db"})
    world.refuses(ReportVm(vm_id="db", node_id="n1", epoch=0, state="running"), "out of date")
    world.run("large", "n1", memory_mib=4000)
    world.refuses(ResumeVm(vm_id="db", operation_id="r"), "MiB free")

    world.do(SetAvailability(node_id="n1", availability="drain"), RemoveVm(vm_id="large", force=True))
    world.carry_out(drain_nodes(world.state, Stopwatch(0)))
    world.carry_out(admit_moves(world.state))
    world.advance("db")
    assert world.state.snapshots["a"].node_id == world.state.vms["db"].node_id != "n1"
    world.do(ResumeVm(vm_id="db", operation_id="r"))
    world.report("db", "running")
    save(world, "b", "hibernation")
    assert tree(world) == [(2, "b", "")]
    actions = [each.action for change in world.state.journal.since(0) for each in happenings(change)]
    assert (actions.count("hibernate"), actions.count("resume")) == (2, 1)


@pytest.mark.parametrize(("volumes_too", "memory"), [(True, True), (False, False)])
def test_old_memory_never_meets_a_newer_volume(world, volumes_too, memory):
    save(world, "a")
    restore = save(world, "undo", "time-travel", target="a", volumes_too=volumes_too).restore
    assert (restore.volumes, restore.memory) == (volumes_too, memory)


def test_a_failed_journey_falls_back_to_the_present_and_at_worst_hibernates(world):
    save(world, "a")
    save(world, "undo", "time-travel", target="a")
    for state in ("starting", "hibernated"):
        world.do(AbandonRestore(vm_id="db", serial=world.state.vms["db"].restore.serial, reason="no"))
        vm = world.state.vms["db"]
        assert (vm.state, vm.head, vm.restore.snapshot_id, vm.restore.memory) == (state, "undo", "undo", True)


def test_a_stopped_vm_holds_its_volumes_while_they_are_saved(world):
    world.report("db", "exited")
    world.run("other", mounts=DATA)
    world.do(begin("a"))
    world.refuses(AssignVm(vm_id="other", node_id="n1"), "in use by db")
    world.refuses(StartVm(vm_id="db"), "being taken")
    world.do(finish("a"), AssignVm(vm_id="other", node_id="n1"), begin("b"))
    assert not world.state.vms["db"].operation.has_volumes


def test_a_branch_has_nothing_of_the_original_and_outlasts_it(world):
    world.run("named", "n1", hostname="h", networks=(NetworkUse(name="default", aliases=("alias",)),))
    save(world, "n", vm="named")
    save(world, "a")
    world.do(*(BranchVm(vm_id=f"of-{key}", name=f"of-{key}", snapshot_id=key) for key in "an"))
    db, fork, named = (world.state.vms[key] for key in ("db", "of-a", "of-n"))
    assert (named.spec.hostname, named.attachments[0].aliases, fork.ports) == ("", (), ())
    assert (world.state.volumes[fork.volumes[0]].name, fork.cards) == ("of-a-data", db.cards)
    world.refuses(RemoveVm(vm_id="db", force=True), "of-a is starting from db@snap:1")
    world.do(AssignVm(vm_id="of-a", node_id="n2"))
    world.report("of-a", "running")
    world.do(RemoveVm(vm_id="db", force=True))
    assert set(world.state.snapshots) == {"n"}


def test_what_a_user_took_of_a_replica_outlasts_it_and_keeps_its_image():
    world = World()
    world.service("web", "n1")
    save(world, "auto", "schedule", "web.1")
    save(world, "mine", vm="web.1")
    world.do(RemoveVm(vm_id="web.1", force=True))
    world.state.drop_service("web")
    assert [each.id for each in world.state.snapshots.values()] == ["mine"]
    world.refuses(RemoveImage(digest=image().digest, names=tuple(world.state.tags)), "snapshot web.1@snap:2")


def test_snapshots_follow_their_vm_and_leave_a_draining_node(world):
    save(world, "a")
    snapshot = world.state.snapshots["a"]
    world.do(SetAvailability(node_id="n1", availability="drain"))
    assert home_of(world.state, snapshot) == "n1"
    assert home_of(world.state, replace(snapshot, vm_id="")) in ("n2", "n3")
    world.move("db", "n3")
    assert home_of(world.state, snapshot) == "n3"


def test_the_gate_checks_the_format_then_the_vmm_then_the_cpu():
    other_cpu = replace(PLATFORM, cpu_features=("amx",))
    other_vmm = replace(other_cpu, vmm_version="7.2.0")
    assert "format version 2" in restore_mismatch((2, 1), other_vmm, PLATFORM, "n1")
    assert "QEMU 7.2.0" in restore_mismatch((1, 1), other_vmm, PLATFORM, "n1")
    assert "amx" in restore_mismatch((1, 1), other_cpu, PLATFORM, "n1")
    assert restore_mismatch((1, 1), PLATFORM, PLATFORM, "n1") is None


def test_a_replica_is_removed_while_a_branch_waits_for_its_snapshot():
    world = World()
    world.service("web", "n1")
    save(world, "auto", "schedule", "web.1")
    world.do(BranchVm(vm_id="fork", name="fork", snapshot_id="auto"))
    world.report("web.1", "exited")
    world.do(RemoveVm(vm_id="web.1"))  # the leader would propose it again at every turn
    assert list(world.state.snapshots) == ["auto"]


@pytest.mark.parametrize("branch", ["a-fork", "z-fork"])
def test_a_hibernated_vm_is_not_removed_while_a_branch_starts_from_it(world, branch):
    save(world, "asleep", "hibernation")
    world.do(BranchVm(vm_id=branch, name="fork", snapshot_id="asleep"))
    world.refuses(RemoveVm(vm_id="db", force=True), "fork is starting from")
