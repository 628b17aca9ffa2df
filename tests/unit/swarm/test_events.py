from swarm.commands.nodes import SetAvailability
from swarm.commands.vms import PauseVm, RemoveVm, StartVm, StopVm
from swarm.events import happenings
from swarm.journal import CHANGES_KEPT
from tests.unit.swarm.world import World


def test_a_vms_life_is_told_in_order_with_reasons():
    world = World()
    position = world.state.journal.position
    world.run("pet", "n1")
    world.do(PauseVm(vm_id="pet", paused=True), PauseVm(vm_id="pet", paused=False))
    world.move("pet", "n2")
    world.report("pet", "running", health="unhealthy", reason="no answer")
    world.do(StopVm(vm_id="pet"))
    world.report("pet", "exited", exit_code=143)
    world.do(StartVm(vm_id="pet"), RemoveVm(vm_id="pet", force=True))
    world.fail_node("n3")
    told = [each for change in world.state.journal.since(position) for each in happenings(change)]
    assert [(each.action, each.node_id, each.reason) for each in told] == [
        ("create", "", ""),
        *((action, "n1", "") for action in ("assign", "start", "pause", "unpause", "move_requested")),
        ("move", "n2", ""),
        ("unhealthy", "n2", "no answer"),
        ("stop", "n2", ""),
        ("die", "n2", "it exited with code 143"),
        ("restart", "n2", ""),
        ("remove", "n2", ""),
        ("down", "n3", ""),
    ]


def test_the_journal_is_bounded_and_says_when_it_has_forgotten():
    world = World(nodes=1)
    journal = world.state.journal
    position = journal.position
    world.do(*[SetAvailability(node_id="n1", availability="pause")] * CHANGES_KEPT)
    assert len(journal.since(position)) == CHANGES_KEPT
    assert (journal.since(position - 1), journal.since(journal.position)) == (None, [])
