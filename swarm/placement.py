"""Where a VM may run, whatever room there is: the rules that placing and moving have in common."""

from collections import Counter
from collections.abc import Iterable

from swarm.constraints import satisfies, zone_of
from swarm.records import Node, Vm, Volume
from swarm.specs import Placement
from swarm.state import State

_ANYWHERE = Placement()


def placement_of(state: State, vm: Vm) -> Placement:
    service = state.services.get(vm.replica.service_id) if vm.replica else None
    return service.policy.placement if service else _ANYWHERE


def family_of(vm: Vm) -> str:
    """What VMs that should be kept apart have in common."""
    return vm.replica.service_id if vm.replica else vm.id


def bound_for(vm: Vm) -> str:
    """The node that it will be on once any move has ended."""
    return (vm.move and vm.move.destination) or vm.node_id


def pinned_because(vm: Vm) -> str | None:
    if vm.replica and vm.replica.is_global:
        return "it is its node's replica of a global service"
    shared = next((mount.source for mount in vm.spec.mounts if mount.type == "bind"), None)
    return shared and f"it shares the node's {shared}"


def sibling_counts(state: State, vm: Vm) -> Counter[str]:
    """By node, the replicas of the service's other slots. One that is being replaced is left out."""
    if vm.replica is None:
        return Counter()
    newest = {
        other.replica.slot: other
        for other in state.replicas_of(vm.replica.service_id)
        if other.replica and other.is_wanted and other.replica.slot != vm.replica.slot
    }
    return Counter(map(bound_for, newest.values()))


def _siblings_on(state: State, vm: Vm, node_id: str) -> int:
    """One node's share of `sibling_counts`, at a cost that does not grow with the service."""
    assert vm.replica
    arriving = (other for other, move in state.moves() if move.destination == node_id != other.node_id)
    count = 0
    for other in (*state.vms_on(node_id), *arriving):
        replica = other.replica
        if replica and replica.service_id == vm.replica.service_id and replica.slot != vm.replica.slot:
            mates = map(state.vms.__getitem__, state.occupants(replica.service_id, replica.slot))
            newest = max(
                (mate for mate in mates if mate.is_wanted), key=lambda mate: mate.serial, default=None
            )
            count += other is newest and bound_for(other) == node_id
    return count


def zone_counts(state: State, siblings: Counter[str], placement: Placement) -> Counter[tuple[str, ...]]:
    """Replicas in each zone, and in each wider zone that holds it."""
    counts: Counter[tuple[str, ...]] = Counter()
    for node_id, count in siblings.items():
        if node := state.nodes.get(node_id):
            counts.update(dict.fromkeys(widening(zone_of(node, placement.spread_over)), count))
    return counts


def widening(zone: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The zones that hold it, widest first."""
    return [zone[:depth] for depth in range(1, len(zone) + 1)]


def rule_against(state: State, vm: Vm, node: Node) -> str | None:
    placement = placement_of(state, vm)
    if failed := next((each for each in placement.constraints if not satisfies(node, [each])), None):
        return f"node {node.name} fails the constraint {failed}"
    if (most := placement.max_per_node) and _siblings_on(state, vm, node.id) >= most:
        return f"node {node.name} has {most} of the service's replicas, which is the most per node"
    return None


def is_lost(state: State, volume: Volume) -> bool:
    return volume.has_data and volume.node_id not in state.nodes


def volume_homes(state: State, volumes: Iterable[Volume]) -> set[str]:
    return {volume.node_id for volume in volumes if volume.node_id in state.nodes}


def volume_obstacle(state: State, volumes: list[Volume], node_id: str = "") -> str | None:
    """What keeps a VM from having these volumes on the node, or with "" on any node."""
    for volume in volumes:
        if holder := state.volume_holders.get(volume.id):
            return f"volume {volume.name} is in use by {state.vms[holder].name}"
        if is_lost(state, volume):
            return f"volume {volume.name} was lost with its node, and `ign volume rm` gives it up"
    if len(volume_homes(state, volumes) | {node_id} - {""}) > 1:
        placed = (volume for volume in volumes if volume.node_id in state.nodes)
        return " and ".join(
            f"volume {each.name} is on node {state.node_name(each.node_id)}" for each in placed
        )
    return None
