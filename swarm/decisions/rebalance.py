"""Plans moves that even the cluster out: first each service's replicas, then the share of memory in use.

Every move strictly lowers (sum of replicas-per-node squared, sum of memory squared over capacity), in
that order. So planning ends, and carrying a plan out can never lead back to an earlier layout. No VM
moves twice in a plan, and none moves unless the gap that it narrows is at least twice its own size.
"""

from collections import Counter
from collections.abc import Iterator, Set
from typing import NamedTuple

from swarm.platforms import mismatch_on
from swarm.records import Node, Vm
from swarm.state import State


class Step(NamedTuple):
    vm: Vm
    destination: Node
    reason: str


def _service(vm: Vm) -> str:
    return vm.replica.service_id if vm.replica else vm.id


class _Layout:
    def __init__(self, state: State, pinned: Set[str]) -> None:
        self._state = state
        self.nodes = [
            node
            for node in state.nodes.values()
            if (node.state, node.availability, node.standing) == ("ready", "active", "member")
            and node.facts.memory_mib
        ]
        self.movable: dict[str, list[Vm]] = {node.id: [] for node in self.nodes}
        self.siblings: dict[str, Counter[str]] = {}
        self._used: Counter[str] = Counter()
        # Memory that a planned move frees is not counted on, so the moves may run in any order.
        self._reserved = state.reserved_mib.copy()
        for vm in state.vms.values():
            if not vm.is_wanted:
                continue
            node_id = vm.move.destination if vm.move and vm.move.destination else vm.node_id
            self._used[node_id] += vm.spec.memory_mib
            self.siblings.setdefault(_service(vm), Counter())[node_id] += 1
            if vm.is_serving and not vm.move and vm.id not in pinned and node_id in self.movable:
                self.movable[node_id].append(vm)

    def load(self, node: Node, extra_mib: int = 0) -> float:
        return (self._used[node.id] + extra_mib) / node.facts.memory_mib

    def fits(self, vm: Vm, node: Node) -> bool:
        return (
            vm.spec.memory_mib <= node.facts.memory_mib - self._reserved[node.id]
            and vm.spec.vcpus <= node.facts.cpus
            and not mismatch_on(self._state, vm, node)
        )

    def move(self, vm: Vm, node: Node, reason: str) -> Step:
        self.movable[vm.node_id].remove(vm)
        self._used.update({vm.node_id: -vm.spec.memory_mib, node.id: vm.spec.memory_mib})
        self._reserved[node.id] += vm.spec.memory_mib
        self.siblings[_service(vm)].update({vm.node_id: -1, node.id: 1})
        return Step(vm, node, reason)


def _spread_once(layout: _Layout, service_id: str) -> Step | None:
    counts = layout.siblings[service_id]
    if max(counts.values()) < 2:
        return None
    emptiest_first = sorted(layout.nodes, key=lambda node: (counts[node.id], layout.load(node)))
    for source in reversed(emptiest_first):
        if counts[source.id] - counts[emptiest_first[0].id] < 2:
            break
        for vm in (vm for vm in layout.movable[source.id] if _service(vm) == service_id):
            for node in emptiest_first:
                if counts[source.id] - counts[node.id] < 2:
                    break
                if layout.fits(vm, node):
                    why = f"{source.name} has {counts[source.id]} of its kind, {node.name} {counts[node.id]}"
                    return layout.move(vm, node, why)
    return None


def _level_once(layout: _Layout) -> Step | None:
    emptiest_first = sorted(layout.nodes, key=layout.load)
    for source in reversed(emptiest_first):
        # The largest that helps, so that the fewest have to move.
        for vm in sorted(layout.movable[source.id], key=lambda vm: -vm.spec.memory_mib):
            size, counts = vm.spec.memory_mib, layout.siblings[_service(vm)]
            after = layout.load(source, -size)
            for node in emptiest_first:
                if layout.load(node) >= after:
                    break
                if (
                    layout.load(node, size) <= after
                    and counts[node.id] < counts[source.id]
                    and layout.fits(vm, node)
                ):
                    why = f"{source.name} is {layout.load(source):.0%} full, "
                    why += f"{node.name} {layout.load(node):.0%}"
                    return layout.move(vm, node, why)
    return None


def plan_rebalance(state: State, pinned: Set[str] = frozenset()) -> Iterator[Step]:
    layout = _Layout(state, pinned)
    if not layout.nodes:
        return
    for service_id in state.services:
        while service_id in layout.siblings and (step := _spread_once(layout, service_id)):
            yield step
    while step := _level_once(layout):
        yield step
