"""What the log says about one copy of a VM. Agents act on nothing else."""

from typing import Literal

from swarm.errors import Conflict
from swarm.records import Vm
from swarm.state import State
from swarm.store import Store

# run: it is the VM. arrived: it is the VM, and the source waits to hear that it runs.
# undecided: either end of a move that may yet be committed or aborted.
# hold: the source's paused copy, which is needed again if the destination's dies before it has run.
Fate = Literal["run", "arrived", "undecided", "hold", "discard"]


def fate_of_copy(state: State, node_id: str, vm_id: str, epoch: int) -> Fate:
    vm = state.vms.get(vm_id)
    if vm is None or vm.state == "lost":
        return "discard"
    copy, move = (node_id, epoch), vm.move
    is_owner = copy == (vm.node_id, vm.epoch)
    if move and move.stage == "copying" and (is_owner or copy == (move.destination, vm.epoch + 1)):
        return "undecided"
    if move and move.stage == "committed" and (is_owner or copy == (move.source, vm.epoch - 1)):
        return "arrived" if is_owner else "hold"
    return "run" if is_owner else "discard"


def stage_of(state: State, vm_id: str, move_id: str) -> str | None:
    """None once the move has ended."""
    vm = state.vms.get(vm_id)
    return vm.move.stage if vm and vm.move and vm.move.id == move_id else None


def called_off(state: State, move_id: str) -> Conflict:
    past = state.past_moves.get(move_id)
    return Conflict(past.reason if past else "the move was called off")


async def fail_if_called_off(store: Store, vm: Vm, move_id: str) -> None:
    await store.until(lambda: stage_of(store.state, vm.id, move_id) != "copying")
    raise called_off(store.state, move_id)
