"""Chooses nodes: spreads a service's replicas over zones, then over nodes, then evens out memory in use."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from swarm.commands.vms import AssignVm, ExplainPending
from swarm.commands.volumes import volumes_for
from swarm.constraints import satisfies, zone_of
from swarm.decisions import Decision
from swarm.decisions.dependencies import hold_on_start
from swarm.decisions.slots import is_between_replicas
from swarm.errors import Conflict
from swarm.placement import (
    family_of,
    placement_of,
    sibling_counts,
    volume_homes,
    volume_obstacle,
    widening,
    zone_counts,
)
from swarm.records import Node, Vm, Volume
from swarm.specs import Placement, VmSpec
from swarm.state import State

# Each obstacle as said of one node, and of several.
_Obstacle = tuple[str, str]
_DOWN = ("is down", "are down")
_INACTIVE = ("takes no new VMs", "take no new VMs")
_CONSTRAINED = ("fails the constraint", "fail the constraint")
_AT_LIMIT = ("has the most replicas allowed per node", "have the most replicas allowed per node")
_FEW_CPUS = ("has too few CPUs", "have too few CPUs")
_NO_CPU = ("lacks unreserved CPU", "lack unreserved CPU")
_NO_MEMORY = ("lacks memory", "lack memory")

_Zone = tuple[str, ...]


class _Demand(NamedTuple):
    spec: VmSpec
    placement: Placement
    siblings: Counter[str]  # how many of the service's replicas each node has
    volumes: list[Volume]
    wanted_node: str


class _Placer:
    """One pass of placing, which counts its own choices against the nodes."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._nodes = state.nodes.copy()
        self._reserved = state.reserved_mib.copy()
        self._millicpus = state.reserved_millicpus.copy()
        self._claimed_volumes: set[str] = set()
        self._by_load = sorted((self._load(node_id), node_id) for node_id in self._nodes)

    def _load(self, node_id: str) -> float:
        return self._reserved[node_id] / max(1, self._nodes[node_id].facts.memory_mib)

    def _obstacle(self, node: Node, demand: _Demand) -> _Obstacle | None:
        spec, placement = demand.spec, demand.placement
        if placement.constraints and not satisfies(node, placement.constraints):
            return _CONSTRAINED
        if node.state != "ready":
            return _DOWN
        if node.availability != "active" or node.standing != "member":
            return _INACTIVE
        if 0 < placement.max_per_node <= demand.siblings[node.id]:
            return _AT_LIMIT
        if spec.vcpus > node.facts.cpus:
            return _FEW_CPUS
        if spec.memory_mib > node.facts.memory_mib - self._reserved[node.id]:
            return _NO_MEMORY
        if (
            spec.reserved_millicpus
            and spec.reserved_millicpus > node.facts.cpus * 1000 - self._millicpus[node.id]
        ):
            return _NO_CPU
        return None

    def _volume_obstacle(self, demand: _Demand) -> str | None:
        claimed = next((volume for volume in demand.volumes if volume.id in self._claimed_volumes), None)
        if claimed:
            return f"volume {claimed.name} is in use"
        return volume_obstacle(self._state, demand.volumes, demand.wanted_node)

    def _only_node(self, demand: _Demand) -> str:
        return demand.wanted_node or min(volume_homes(self._state, demand.volumes), default="")

    def place(self, demand: _Demand, count: int) -> list[str]:
        """Nodes for up to `count` like VMs.

        Without zones, nodes are drawn in order of load, and only until one without a sibling turns up, so
        the cost follows the size of the service and not that of the cluster.
        """
        if demand.volumes and self._volume_obstacle(demand):
            return []
        spread_over, siblings, only = demand.placement.spread_over, demand.siblings, self._only_node(demand)
        in_zones = zone_counts(self._state, siblings, demand.placement) if spread_over else Counter()
        chosen: list[str] = []
        drawn: list[str] = []
        candidates: dict[_Zone, list[tuple[int, float, str]]] = {}

        def consider(node_id: str) -> None:
            node = self._nodes[node_id]
            if only in ("", node_id) and not self._obstacle(node, demand):
                heap = candidates.setdefault(zone_of(node, spread_over) if spread_over else (), [])
                heapq.heappush(heap, (siblings[node_id], self._load(node_id), node_id))

        def rank(zone: _Zone) -> tuple[list[int], tuple[int, float, str]]:
            return [in_zones[wider] for wider in widening(zone)], candidates[zone][0]

        while len(chosen) < count:
            while self._by_load and (() not in candidates or candidates[()][0][0] > 0):
                drawn.append(heapq.heappop(self._by_load)[1])
                consider(drawn[-1])
            if not candidates:
                break
            zone = min(candidates, key=rank) if spread_over else ()
            node_id = heapq.heappop(candidates[zone])[2]
            if not candidates[zone]:
                del candidates[zone]
            if spread_over:
                in_zones.update(widening(zone))
            chosen.append(node_id)
            self._take(node_id, demand)
            consider(node_id)
        for node_id in drawn:
            heapq.heappush(self._by_load, (self._load(node_id), node_id))
        return chosen

    def _take(self, node_id: str, demand: _Demand) -> None:
        demand.siblings[node_id] += 1
        self._reserved[node_id] += demand.spec.memory_mib
        self._millicpus[node_id] += demand.spec.reserved_millicpus
        self._claimed_volumes.update([volume.id for volume in demand.volumes])

    def explain(self, demand: _Demand) -> str:
        if demand.wanted_node and demand.wanted_node not in self._nodes:
            return "the node that it asks for has left the swarm"
        if demand.volumes and (trouble := self._volume_obstacle(demand)):
            return trouble
        if (only := self._only_node(demand)) and (obstacle := self._obstacle(self._nodes[only], demand)):
            holding = "" if demand.wanted_node else ", which has its volume,"
            return f"node {self._nodes[only].name}{holding} {obstacle[0]}"
        counts = Counter(filter(None, (self._obstacle(node, demand) for node in self._nodes.values())))
        ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
        return ", ".join(
            f"{count}{'' if place else ' nodes' if count > 1 else ' node'} {obstacle[count > 1]}"
            for place, (obstacle, count) in enumerate(ranked)
        )


def _size(spec: VmSpec) -> str:
    return f"{spec.vcpus} vCPU{'s' * (spec.vcpus != 1)} and {spec.memory_mib} MiB"


def check_fits_now(state: State, spec: VmSpec, only: str = "") -> None:
    placer, demand = _Placer(state), _Demand(spec, Placement(), Counter(), volumes_for(state, spec, 0), only)
    if trouble := volume_obstacle(state, demand.volumes, only):
        raise Conflict(f"{trouble}; a volume serves one VM at a time, on the node that has it")
    if not placer.place(demand, 1):
        raise Conflict(
            f"no room for a VM with {_size(spec)}: {placer.explain(demand)}; "
            "ask for less, or see `ign node ls`"
        )


def check_could_ever_fit(state: State, spec: VmSpec) -> None:
    """A replica may wait for room, but not for a node that the cluster does not have."""
    facts = [node.facts for node in state.nodes.values()]
    if facts and not any(spec.vcpus <= node.cpus and spec.memory_mib <= node.memory_mib for node in facts):
        largest = max(facts, key=lambda node: node.memory_mib)
        raise Conflict(
            f"a VM with {_size(spec)} is too large for every node "
            f"(the largest has {largest.cpus} CPUs and {largest.memory_mib} MiB); ask for less"
        )


def _kind(vm: Vm) -> object:
    """Within a family, VMs of one kind can be placed together."""
    return vm.replica and vm.replica.revision, vm.wanted_node, vm.volumes and vm.id


def _place_family(state: State, placer: _Placer, family: list[Vm]) -> Iterator[Decision]:
    placement, siblings = placement_of(state, family[0]), sibling_counts(state, family[0])
    service = state.services.get(family_of(family[0]))
    held_back = service and hold_on_start(state, service)
    if service and is_between_replicas(state, service):
        family = [vm for vm in family if vm.replica and vm.replica.is_owed]
    for _, alike in itertools.groupby(family, _kind):
        vms = list(alike)
        volumes = [state.volumes[volume_id] for volume_id in vms[0].volumes]
        demand = _Demand(vms[0].spec, placement, siblings, volumes, vms[0].wanted_node)
        chosen = [] if held_back else placer.place(demand, len(vms))
        for vm, node_id in zip(vms, chosen, strict=False):
            yield Decision(
                AssignVm(vm_id=vm.id, node_id=node_id), f"placing {vm.name} on {state.node_name(node_id)}"
            )
        if waiting := vms[len(chosen) :]:
            reason = held_back or placer.explain(demand)
            for vm in waiting:
                if vm.reason != reason:
                    yield Decision(ExplainPending(vm_id=vm.id, reason=reason), f"{vm.name} waits: {reason}")


def schedule(state: State) -> Iterator[Decision]:
    """Places each pending VM, or says why it has to wait."""
    # Room that a rollout has freed goes to the replica that it owes.
    pending = sorted(
        (vm for vm in state.vms_on("") if vm.is_wanted),
        key=lambda vm: (family_of(vm), not (vm.replica and vm.replica.is_owed), vm.serial),
    )
    if not pending:
        return
    placer = _Placer(state)
    families = [list(family) for _, family in itertools.groupby(pending, family_of)]
    for family in sorted(families, key=lambda family: family[0].serial):
        yield from _place_family(state, placer, family)
