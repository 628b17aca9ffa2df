"""How either side learns what the log has decided about a move."""

from swarm.commands.moves import AbortMove
from swarm.errors import Conflict
from swarm.records import Vm
from swarm.store import Store


def is_undecided(store: Store, vm_id: str, move_id: str) -> bool:
    vm = store.state.vms.get(vm_id)
    return vm is not None and vm.move is not None and vm.move.id == move_id


async def force_decision(store: Store, vm_id: str, move_id: str) -> None:
    """Aborts the move, unless a commit gets there first. Waits for quorum."""
    if is_undecided(store, vm_id, move_id):
        await store.insist(AbortMove(vm_id=vm_id, move_id=move_id))


def why_called_off(store: Store, vm: Vm) -> Conflict:
    """`vm` is the record from when the move began."""
    now = store.state.vms.get(vm.id)
    if now is None:
        return Conflict(f"{vm.name} was removed during the move")
    if not now.is_wanted:
        return Conflict(f"{vm.name} stopped during the move")
    return Conflict(f"the move was called off; {vm.name} is still on {store.state.node_name(now.node_id)}")


async def fail_if_called_off(store: Store, vm: Vm, move_id: str) -> None:
    await store.until(lambda: not is_undecided(store, vm.id, move_id))
    raise why_called_off(store, vm)
