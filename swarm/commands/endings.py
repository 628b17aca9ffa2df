"""How VMs and moves end. Many commands can end them, and all must leave the same traces."""

from typing import Literal

from msgspec.structs import replace

from swarm.records import MoveOutcome, PastMove, Vm
from swarm.snapshots import Setback
from swarm.state import State

PAST_MOVES_KEPT = 1000


def close_move(state: State, vm: Vm, outcome: MoveOutcome, now: float, reason: str = "") -> Vm:
    """Puts the VM's move into the history. Returns the VM as it is stored now."""
    move = vm.move
    assert move
    state.past_moves[move.id] = PastMove(
        move=move,
        vm_id=vm.id,
        vm_name=vm.name,
        source_name=state.node_name(move.source),
        destination_name=state.node_name(move.destination),
        finished=now,
        outcome=outcome,
        reason=reason,
    )
    if len(state.past_moves) > PAST_MOVES_KEPT:
        del state.past_moves[next(iter(state.past_moves))]
    vm = replace(vm, move=None, failed_move="" if outcome == "done" else move.id)
    state.put_vm(vm)
    return vm


def call_off_moves(state: State, node_id: str, now: float, reason: str) -> None:
    """Those that need the node. A committed move is past calling off: the destination may be running."""
    for vm, move in state.moves():
        if node_id in (move.source, move.destination) and move.stage != "committed":
            close_move(state, vm, "failed", now, reason)


def call_off_operation(vm: Vm, reason: str) -> Vm:
    """Returns the VM as it is to be stored."""
    if vm.operation is None:
        return vm
    return replace(vm, operation=None, setback=Setback(operation_id=vm.operation.id, reason=reason))


def note_unconfirmed_end(state: State, vm: Vm) -> None:
    """The VM is being written off while it may still run. If it is a singleton, its successor must wait."""
    service = state.services.get(vm.replica.service_id) if vm.replica else None
    if service and service.singleton and vm.node_id and not vm.has_ended:
        state.put_service(replace(service, unconfirmed_end=state.version))


def end_vm(
    state: State,
    vm: Vm,
    outcome: Literal["exited", "failed", "lost"],
    now: float,
    *,
    exit_code: int | None = None,
    reason: str = "",
) -> None:
    if vm.move:
        has_arrived = vm.move.stage == "committed" and outcome == "exited"
        why = "" if has_arrived else f"the VM ended: {reason or outcome}"
        vm = close_move(state, vm, "done" if has_arrived else "failed", now, why)
    if outcome == "lost":
        note_unconfirmed_end(state, vm)
    vm = replace(call_off_operation(vm, f"the VM ended: {reason or outcome}"), restore=None)
    if vm.replica:  # it never runs again. A standalone VM keeps these, like its disk.
        vm = replace(vm, attachments=(), volumes=())
    state.put_vm(replace(vm, state=outcome, exit_code=exit_code, reason=reason, finished=now, paused=False))
