"""A teleport's three steps in the log. Commit and abort name the move, so exactly one of them wins."""

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.vms import check_room, existing_vm
from swarm.errors import Conflict
from swarm.records import Move, Vm
from swarm.state import State


def check_movable(state: State, vm: Vm, destination: str) -> None:
    if not vm.is_serving:
        raise Conflict(f"{vm.name} is not running, and only a running VM can be moved")
    if vm.move:
        raise Conflict(
            f"{vm.name} is already moving to {state.node_name(vm.move.destination)}; wait for that"
        )
    if vm.node_id == destination:
        raise Conflict(f"{vm.name} is already on {state.node_name(vm.node_id)}; choose another node")
    check_room(state, vm, destination)


class BeginMove(Command, frozen=True, kw_only=True):
    """Reserves the VM's memory on the destination."""

    vm_id: str
    epoch: int
    move: Move

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.epoch != self.epoch:
            raise Conflict(f"{vm.name} has just moved; try again")
        check_movable(state, vm, self.move.destination)
        state.put_vm(replace(vm, move=self.move))


class CommitMove(Command, frozen=True, kw_only=True):
    vm_id: str
    move_id: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.move is None or vm.move.id != self.move_id:
            raise Conflict(f"the move of {vm.name} was called off")
        state.put_vm(replace(vm, node_id=vm.move.destination, epoch=vm.epoch + 1, move=None))


class AbortMove(Command, frozen=True, kw_only=True):
    """Anyone may propose this at any time. Once it is applied, the move is decided one way or the other."""

    vm_id: str
    move_id: str

    def apply(self, state: State, now: float) -> None:
        vm = state.vms.get(self.vm_id)
        if vm and vm.move and vm.move.id == self.move_id:
            state.put_vm(replace(vm, move=None))
