"""Lets `service rm` be followed at once by the removal of what the service used."""

from collections.abc import Callable

from swarm.records import Vm
from swarm.store import Store

PATIENCE = 45


async def await_leavers(store: Store, uses: Callable[[Vm], bool]) -> None:
    """Waits for replicas that are on their way out, unless others that stay make that pointless."""
    state = store.state
    users = [vm for vm in state.vms.values() if uses(vm)]
    if all(vm.replica and not (vm.is_wanted and vm.replica.service_id in state.services) for vm in users):
        await store.until_or_timeout(
            lambda: all(store.state.vms[vm.id].has_ended for vm in users if vm.id in store.state.vms),
            PATIENCE,
        )
