"""Start order. It holds back a service's first start and the start of an update, and nothing later.

So a dependency that fails afterwards never keeps a lost replica from being replaced.
"""

from swarm.decisions.restarts import describe_end, has_failed
from swarm.decisions.slots import Slot, replica_of, sort_into_slots
from swarm.records import Service
from swarm.specs import Dependency
from swarm.state import State

_GOALS = {"started": "start", "healthy": "be healthy", "completed": "complete"}


def _shortfall(slot: Slot, dependency: Dependency) -> str | None:
    current = [vm for vm in slot.history if replica_of(vm).revision == slot.service.revision]
    last = current[-1] if current else None
    if (
        last
        and {
            "started": last.started is not None or (last.state == "exited" and last.exit_code is not None),
            "healthy": last.is_in_rotation,
            "completed": last.state == "exited" and last.exit_code == 0,
        }[dependency.condition]
    ):
        return None
    waiting = f"it waits for {slot.service.name} to {_GOALS[dependency.condition]}"
    return f"{waiting}, but {last.name} {describe_end(last)}" if last and has_failed(last) else waiting


def _unmet_dependency(state: State, service: Service) -> str | None:
    """In words. One on a service that has been removed counts as met."""
    for dependency in service.policy.depends_on:
        if other := state.services.get(state.name_owners.get(dependency.service.lower(), "")):
            for slot in sort_into_slots(state, other)[0]:
                if slot.can_be_filled and (shortfall := _shortfall(slot, dependency)):
                    return shortfall
    return None


def hold_on_start(state: State, service: Service) -> str | None:
    if not service.policy.depends_on or any(vm.node_id for vm in state.replicas_of(service.id)):
        return None
    return _unmet_dependency(state, service)


def hold_on_update(state: State, service: Service) -> str | None:
    if not (service.policy.depends_on and service.rollout and service.rollout.state == "updating"):
        return None
    if any(replica_of(vm).revision == service.revision for vm in state.replicas_of(service.id)):
        return None
    return _unmet_dependency(state, service)
