"""Chooses nodes: first spreads a service's replicas, then evens out the share of memory in use."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator

from swarm.commands.vms import AssignVm, ExplainPending
from swarm.decisions import Decision
from swarm.errors import Conflict
from swarm.records import Node, Vm
from swarm.specs import VmSpec
from swarm.state import State

# Each obstacle as said of one node, and of several.
_Obstacle = tuple[str, str]
_DOWN = ("is down", "are down")
_INACTIVE = ("takes no new VMs", "take no new VMs")
_FEW_CPUS = ("has too few CPUs", "have too few CPUs")
_NO_MEMORY = ("lacks memory", "lack memory")


class _Placer:
    """One pass of placing, which counts its own choices against the nodes' memory."""

    def __init__(self, state: State) -> None:
        self._nodes = state.nodes
        self._reserved = state.reserved_mib.copy()
        self._by_load = sorted((self._load(node_id), node_id) for node_id in self._nodes)

    def _load(self, node_id: str) -> float:
        return self._reserved[node_id] / max(1, self._nodes[node_id].facts.memory_mib)

    def _obstacle(self, node: Node, spec: VmSpec) -> _Obstacle | None:
        if node.state != "ready":
            return _DOWN
        if node.availability != "active" or node.standing != "member":
            return _INACTIVE
        if spec.vcpus > node.facts.cpus:
            return _FEW_CPUS
        if spec.memory_mib > node.facts.memory_mib - self._reserved[node.id]:
            return _NO_MEMORY
        return None

    def place(self, spec: VmSpec, count: int, siblings: Counter[str], only: str = "") -> list[str]:
        """Nodes for up to `count` like VMs. `siblings` says how many each node has already.

        Nodes are drawn in order of load, and only until one without a sibling turns up, so the cost
        follows the size of the service and not that of the cluster.
        """
        chosen: list[str] = []
        drawn: list[str] = []
        candidates: list[tuple[int, float, str]] = []

        def consider(node_id: str) -> None:
            if only in ("", node_id) and not self._obstacle(self._nodes[node_id], spec):
                heapq.heappush(candidates, (siblings[node_id], self._load(node_id), node_id))

        while len(chosen) < count:
            while self._by_load and (not candidates or candidates[0][0] > 0):
                drawn.append(heapq.heappop(self._by_load)[1])
                consider(drawn[-1])
            if not candidates:
                break
            node_id = heapq.heappop(candidates)[2]
            chosen.append(node_id)
            siblings[node_id] += 1
            self._reserved[node_id] += spec.memory_mib
            consider(node_id)
        for node_id in drawn:
            heapq.heappush(self._by_load, (self._load(node_id), node_id))
        return chosen

    def explain(self, spec: VmSpec, only: str = "") -> str:
        if only and only not in self._nodes:
            return "the node that it asks for has left the swarm"
        if only and (obstacle := self._obstacle(self._nodes[only], spec)):
            return f"node {self._nodes[only].name} {obstacle[0]}"
        counts = Counter(filter(None, (self._obstacle(node, spec) for node in self._nodes.values())))
        return ", ".join(
            f"1 node {one}" if count == 1 else f"{count} nodes {several}"
            for (one, several), count in sorted(counts.items(), key=lambda item: (-item[1], item[0]))
        )


def _size(spec: VmSpec) -> str:
    return f"{spec.vcpus} vCPU{'s' * (spec.vcpus != 1)} and {spec.memory_mib} MiB"


def check_fits_now(state: State, spec: VmSpec, only: str = "") -> None:
    placer = _Placer(state)
    if not placer.place(spec, 1, Counter(), only):
        raise Conflict(
            f"no room for a VM with {_size(spec)}: {placer.explain(spec, only)}; "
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


def _group(vm: Vm) -> str:
    return vm.replica.service_id if vm.replica else vm.id


def schedule(state: State) -> Iterator[Decision]:
    """Places each pending VM, or says why it has to wait."""
    pending = sorted((vm for vm in state.vms_on("") if vm.is_wanted), key=lambda vm: (_group(vm), vm.serial))
    if not pending:
        return
    placer = _Placer(state)
    groups = [list(group) for _, group in itertools.groupby(pending, _group)]
    for group in sorted(groups, key=lambda group: group[0].serial):
        first = group[0]
        siblings = Counter(vm.node_id for vm in state.replicas_of(_group(first)) if vm.is_wanted)
        chosen = placer.place(first.spec, len(group), siblings, first.wanted_node)
        for vm, node_id in zip(group, chosen, strict=False):
            yield Decision(
                AssignVm(vm_id=vm.id, node_id=node_id), f"placing {vm.name} on {state.node_name(node_id)}"
            )
        if waiting := group[len(chosen) :]:
            reason = placer.explain(first.spec, first.wanted_node)
            for vm in waiting:
                if vm.reason != reason:
                    yield Decision(ExplainPending(vm_id=vm.id, reason=reason), f"{vm.name} waits: {reason}")
