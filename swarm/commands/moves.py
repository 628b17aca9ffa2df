"""A teleport's steps in the log. Each names its move and the stage that it expects: a compare-and-set."""

from typing import Literal

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.endings import close_move
from swarm.commands.room import check_node_is_up, check_room
from swarm.commands.vms import existing_vm
from swarm.commands.volumes import bring_volumes
from swarm.errors import Conflict
from swarm.placement import pinned_because
from swarm.platforms import mismatch_on
from swarm.records import Move, MoveFigures, MoveLimits, Vm
from swarm.state import State


def can_move(vm: Vm) -> bool:
    return vm.desired == "running" and vm.state in ("running", "hibernated")


def check_movable(state: State, vm: Vm) -> None:
    if why := pinned_because(vm):
        raise Conflict(f"{vm.name} is pinned to node {state.node_name(vm.node_id)}, because {why}")


def check_destination(state: State, vm: Vm, destination: str) -> None:
    if vm.node_id == destination:
        raise Conflict(f"{vm.name} is already on {state.node_name(vm.node_id)}; choose another node")
    check_room(state, vm, destination)
    if mismatch := mismatch_on(state, vm, state.nodes[destination]):
        raise Conflict(mismatch)


def _at_stage(state: State, vm_id: str, move_id: str, stage: str) -> tuple[Vm, Move]:
    vm = existing_vm(state, vm_id)
    if vm.move is None or (vm.move.id, vm.move.stage) != (move_id, stage):
        raise Conflict(f"the move of {vm.name} is no longer {stage}")
    return vm, vm.move


class RequestMove(Command, frozen=True, kw_only=True):
    vm_id: str
    move_id: str
    destination: str = ""
    cause: Literal["request", "drain", "rebalance"] = "request"
    limits: MoveLimits = MoveLimits()
    source: str = ""  # if given, the move is only wanted while the VM is there

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if not can_move(vm):
            raise Conflict(f"{vm.name} is not running, and only a running or hibernated VM can be moved")
        check_movable(state, vm)
        if vm.move:
            raise Conflict(f"{vm.name} is already moving; wait for that, or `ign migrate cancel {vm.name}`")
        if self.move_id in state.past_moves or self.source not in ("", vm.node_id):
            raise Conflict(f"{vm.name} has moved since this was decided")
        check_node_is_up(state, vm)
        if self.destination:
            check_destination(state, vm, self.destination)
        move = Move(
            id=self.move_id,
            source=vm.node_id,
            destination=self.destination,
            requested=now,
            serial=state.version,
            cause=self.cause,
            limits=self.limits,
        )
        state.put_vm(replace(vm, move=move))


class AdmitMove(Command, frozen=True, kw_only=True):
    """Reserves the VM's memory on the destination."""

    vm_id: str
    move_id: str
    destination: str

    def apply(self, state: State, now: float) -> None:
        vm, move = _at_stage(state, self.vm_id, self.move_id, "queued")
        if vm.operation or vm.is_being_restored:
            raise Conflict(f"{vm.name} is busy with a snapshot")
        check_destination(state, vm, self.destination)
        state.put_vm(replace(vm, move=replace(move, stage="admitted", destination=self.destination)))


class ClaimMove(Command, frozen=True, kw_only=True):
    """Succeeds once, so a restarted agent never takes up a move whose commit may be on its way."""

    vm_id: str
    move_id: str

    def apply(self, state: State, now: float) -> None:
        vm, move = _at_stage(state, self.vm_id, self.move_id, "admitted")
        state.put_vm(replace(vm, move=replace(move, stage="copying")))


class CommitMove(Command, frozen=True, kw_only=True):
    vm_id: str
    move_id: str

    def apply(self, state: State, now: float) -> None:
        vm, move = _at_stage(state, self.vm_id, self.move_id, "copying")
        bring_volumes(state, vm, move.destination)
        if vm.restore:
            state.put_snapshot(replace(state.snapshots[vm.restore.snapshot_id], node_id=move.destination))
        state.put_vm(
            replace(vm, node_id=move.destination, epoch=vm.epoch + 1, move=replace(move, stage="committed"))
        )


class AbortMove(Command, frozen=True, kw_only=True):
    """Anyone may propose this at any time. Once it is applied, the move has been aborted or committed."""

    vm_id: str
    move_id: str
    reason: str
    outcome: Literal["failed", "cancelled"] = "failed"

    def apply(self, state: State, now: float) -> None:
        vm = state.vms.get(self.vm_id)
        if vm and vm.move and vm.move.id == self.move_id and vm.move.stage != "committed":
            close_move(state, vm, self.outcome, now, self.reason)


class FinishMove(Command, frozen=True, kw_only=True):
    """The destination's copy has run, so the source's is worthless. Either side may say so first."""

    vm_id: str
    move_id: str
    figures: MoveFigures | None = None  # known to the source

    def apply(self, state: State, now: float) -> None:
        vm = state.vms.get(self.vm_id)
        if vm and vm.move and (vm.move.id, vm.move.stage) == (self.move_id, "committed"):
            close_move(state, vm, "done", now)
        if self.figures and (past := state.past_moves.get(self.move_id)):
            state.past_moves[self.move_id] = replace(past, figures=self.figures)


class ReturnVm(Command, frozen=True, kw_only=True):
    """Only the destination proposes this, and only of a copy that is dead and has never run."""

    vm_id: str
    move_id: str
    reason: str

    def apply(self, state: State, now: float) -> None:
        vm, move = _at_stage(state, self.vm_id, self.move_id, "committed")
        bring_volumes(state, vm, move.source)
        close_move(state, replace(vm, node_id=move.source, epoch=vm.epoch - 1), "failed", now, self.reason)
