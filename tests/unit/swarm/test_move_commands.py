"""A teleport's steps in the log, and all that can cross them."""

import pytest
from msgspec.structs import replace

from swarm.commands import endings
from swarm.commands.moves import (
    AbortMove,
    AdmitMove,
    ClaimMove,
    CommitMove,
    FinishMove,
    RequestMove,
    ReturnVm,
)
from swarm.commands.nodes import (
    BeginRemoval,
    ReleaseNode,
    RemoveNode,
    SetAvailability,
    SetNodeState,
    UpdateNode,
)
from swarm.commands.vms import RemoveVm, StopVm
from swarm.records import MoveFigures
from tests.unit.swarm.world import PLATFORM, World, facts


@pytest.fixture
def world():
    world = World()
    world.run("db", "n1")
    return world


def owner(world):
    return world.state.vms["db"].node_id, world.state.vms["db"].epoch


def request(**details):
    return RequestMove(**{"vm_id": "db", "move_id": "m", **details})


def test_memory_is_held_at_both_ends_from_admission_to_the_finish_and_the_commit_changes_the_owner(world):
    move_id, both = world.move("db", "n2", until="queued"), {"n1": 512, "n2": 512}
    for stage, expected in {
        "queued": (("n1", 0), {"n1": 512}),
        "admitted": (("n1", 0), both),
        "copying": (("n1", 0), both),
        "committed": (("n2", 1), both),
        "done": (("n2", 1), {"n2": 512}),
    }.items():
        world.advance("db", stage)
        assert (owner(world), world.state.reserved_mib) == expected
    figures = MoveFigures(rounds=3, bytes=1000, total_ms=900, downtime_ms=20)
    world.do(
        FinishMove(vm_id="db", move_id=move_id, figures=figures), FinishMove(vm_id="db", move_id=move_id)
    )
    assert (world.outcome(move_id), world.state.past_moves[move_id].figures) == (("done", ""), figures)


def test_a_request_is_refused_with_its_cause(world):
    world.run("waiting")
    world.run("large", "n3", memory_mib=4096)
    world.report("db", "running", platform=PLATFORM)
    world.do(UpdateNode(node_id="n2", facts=facts("n2"), platform=replace(PLATFORM, vmm_version="7.2.0")))
    world.refuses(request(vm_id="waiting"), "only a running or hibernated VM can be moved")
    world.refuses(request(destination="n1"), "db is already on n1")
    world.refuses(request(destination="n2"), "runs on QEMU 10.0.2, and n2 has 7.2.0")
    world.refuses(request(destination="n3"), "n3 has 0 MiB free")
    world.refuses(request(source="n2"), "has moved since this was decided")
    world.do(request())
    world.refuses(request(move_id="second"), "already moving; wait for that, or `ign migrate cancel db`")
    world.fail_node("n1")
    world.refuses(request(), "has moved since")
    world.refuses(request(move_id="third"), "is on n1, which is down")


def test_room_is_checked_again_at_admission(world):
    world.do(request(destination="n2"))
    world.run("large", "n2", memory_mib=4096)
    world.refuses(AdmitMove(vm_id="db", move_id="m", destination="n2"), "0 MiB free")


def test_no_step_is_skipped_repeated_or_taken_for_another_move(world):
    move_id = world.move("db", "n2", until="admitted")
    world.refuses(CommitMove(vm_id="db", move_id=move_id), "no longer copying")
    world.advance("db", "copying")
    world.refuses(ClaimMove(vm_id="db", move_id=move_id), "no longer admitted")
    world.refuses(CommitMove(vm_id="db", move_id="older"), "no longer copying")
    world.refuses(ReturnVm(vm_id="db", move_id=move_id, reason=""), "no longer committed")
    world.do(AbortMove(vm_id="db", move_id="older", reason=""), FinishMove(vm_id="db", move_id=move_id))
    assert world.state.vms["db"].move.stage == "copying"


INTERRUPTIONS = {
    "the link broke": (
        "failed",
        lambda move_id: AbortMove(vm_id="db", move_id=move_id, reason="the link broke"),
    ),
    "the VM was stopped": ("cancelled", lambda _: StopVm(vm_id="db")),
    "node n1 went down": ("failed", lambda _: SetNodeState(node_id="n1", state="down")),
    "node n2 went down": ("failed", lambda _: SetNodeState(node_id="n2", state="down")),
    "node n2 was set to drain": ("cancelled", lambda _: SetAvailability(node_id="n2", availability="drain")),
    "node n1 was set to active": (
        "cancelled",
        lambda _: SetAvailability(node_id="n1", availability="active"),
    ),
    "node n2 is being removed": ("failed", lambda _: BeginRemoval(node_id="n2", force=True)),
}


@pytest.mark.parametrize("reason", INTERRUPTIONS)
@pytest.mark.parametrize("stage", ["queued", "copying"])
def test_an_interruption_before_the_commit_rules_the_commit_out(world, stage, reason):
    outcome, interruption = INTERRUPTIONS[reason]
    move_id = world.move("db", "n2", until=stage, cause="drain")
    world.do(interruption(move_id))
    world.refuses(CommitMove(vm_id="db", move_id=move_id), "no longer copying")
    assert world.outcome(move_id) == (outcome, reason)
    assert (owner(world), world.state.reserved_mib) == (("n1", 0), {"n1": 512})


@pytest.mark.parametrize("reason", INTERRUPTIONS)
def test_an_interruption_after_the_commit_leaves_the_vm_with_the_destination(world, reason):
    move_id = world.move("db", "n2", until="committed", cause="drain")
    world.do(INTERRUPTIONS[reason][1](move_id))
    assert (owner(world), world.state.vms["db"].move.stage) == (("n2", 1), "committed")


def test_a_copy_that_never_ran_goes_back_to_the_source(world):
    move_id = world.move("db", "n2", until="committed")
    world.do(ReturnVm(vm_id="db", move_id=move_id, reason="QEMU died"))
    assert (owner(world), world.state.reserved_mib) == (("n1", 0), {"n1": 512})
    assert world.outcome(move_id) == ("failed", "QEMU died")


def test_nothing_goes_back_to_a_source_that_has_been_removed(world):
    move_id = world.move("db", "n2", until="committed")
    world.do(BeginRemoval(node_id="n1", force=True), ReleaseNode(node_id="n1"), RemoveNode(node_id="n1"))
    world.refuses(ReturnVm(vm_id="db", move_id=move_id, reason="QEMU died"), "no longer committed")
    assert (owner(world), world.outcome(move_id)) == (("n2", 1), ("done", ""))


@pytest.mark.parametrize(
    ("stage", "outcome"), [("copying", ("failed", "the VM ended: exited")), ("committed", ("done", ""))]
)
def test_a_vm_that_exits_ends_its_move(world, stage, outcome):
    move_id = world.move("db", "n2", until=stage)
    world.report("db", "exited")
    assert (world.outcome(move_id), world.state.reserved_mib) == (outcome, {})


def test_removing_a_vm_ends_its_move(world):
    move_id = world.move("db", "n2", until="committed")
    world.do(RemoveVm(vm_id="db", force=True))
    assert (world.outcome(move_id), world.state.reserved_mib) == (("cancelled", "the VM was removed"), {})


def test_the_history_keeps_the_latest_moves(world, monkeypatch):
    monkeypatch.setattr(endings, "PAST_MOVES_KEPT", 3)
    move_ids = [world.move("db", node) for node in ("n2", "n3") * 3]
    assert list(world.state.past_moves) == move_ids[-3:]
