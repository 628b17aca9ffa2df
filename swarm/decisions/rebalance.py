"""Plans moves that even the cluster out: first each service's replicas, then the share of memory in use.

Planning shifts VMs on paper. Every shift strictly lowers (sum of replicas-per-node squared, sum of memory
squared over capacity), in that order. So planning ends, and no plan leads back to an earlier layout. No VM
shifts unless the gap that it narrows is at least twice its own size. The plan takes each VM straight to
where it ended up. For VMs of one size on nodes of one size, no shorter plan evens the cluster out.
"""

import itertools
from collections import Counter, deque
from collections.abc import Set
from typing import NamedTuple

from swarm.constraints import satisfies, zone_of
from swarm.placement import bound_for, family_of, pinned_because, placement_of
from swarm.platforms import mismatch_on
from swarm.records import Node, Vm
from swarm.state import State


class Step(NamedTuple):
    vm: Vm
    destination: Node
    reason: str


_Shift = tuple[Vm, Node]


def _size(vm: Vm) -> int:
    return vm.spec.memory_mib


class _Layout:
    def __init__(self, state: State, pinned: Set[str]) -> None:
        self.state = state
        self.nodes = [
            node
            for node in state.nodes.values()
            if (node.state, node.availability, node.standing) == ("ready", "active", "member")
            and node.facts.memory_mib
        ]
        self.movable: dict[str, dict[str, Vm]] = {node.id: {} for node in self.nodes}
        self.siblings: dict[str, Counter[str]] = {}
        self.shifted: dict[str, _Shift] = {}
        self._used: Counter[str] = Counter()
        # Memory that a planned move frees is not counted on, so the moves may run in any order.
        self._reserved = state.reserved_mib.copy()
        for vm in state.vms.values():
            if not vm.is_wanted or vm.state == "hibernated":
                continue
            node_id = bound_for(vm)
            self._used[node_id] += vm.spec.memory_mib
            self.siblings.setdefault(family_of(vm), Counter())[node_id] += 1
            is_free = vm.is_serving and not (vm.move or vm.id in pinned or pinned_because(vm))
            if is_free and node_id in self.movable:
                self.movable[node_id][vm.id] = vm

    def load(self, node: Node, extra_mib: int = 0) -> float:
        return (self._used[node.id] + extra_mib) / node.facts.memory_mib

    def fits(self, vm: Vm, node: Node) -> bool:
        return node.id == vm.node_id or (
            vm.spec.memory_mib <= node.facts.memory_mib - self._reserved[node.id]
            and vm.spec.vcpus <= node.facts.cpus
            and self.suits(vm, node)
        )

    def suits(self, vm: Vm, node: Node) -> bool:
        """A replica stays in its zone, so that the spread over zones stays as it is."""
        state, placement = self.state, placement_of(self.state, vm)
        free_millicpus = max(0, node.facts.cpus * 1000 - state.reserved_millicpus[node.id])
        return (
            satisfies(node, placement.constraints)
            and zone_of(node, placement.spread_over)
            == zone_of(state.nodes[vm.node_id], placement.spread_over)
            and vm.spec.reserved_millicpus <= free_millicpus
            and not mismatch_on(state, vm, node)
        )

    def shift(self, vm: Vm, node: Node) -> None:
        size, source = vm.spec.memory_mib, vm.node_id
        if vm.id in self.shifted:
            source = self.shifted.pop(vm.id)[1].id
            self._reserved[source] -= size
        if node.id != vm.node_id:
            self.shifted[vm.id] = vm, node
            self._reserved[node.id] += size
        self.movable[node.id][vm.id] = self.movable[source].pop(vm.id)
        self._used.update({source: -size, node.id: size})
        self.siblings[family_of(vm)].update({source: -1, node.id: 1})

    def explain(self, vm: Vm, node: Node) -> Step:
        source, counts = self.state.nodes[vm.node_id], self.siblings[family_of(vm)]
        if counts[source.id] - counts[node.id] >= 2:
            why = f"{source.name} has {counts[source.id]} of its kind, {node.name} {counts[node.id]}"
        else:
            why = f"{source.name} is {self.load(source):.0%} full, {node.name} {self.load(node):.0%}"
        return Step(vm, node, why)


def _spreading_shift(layout: _Layout, service_id: str) -> _Shift | None:
    counts = layout.siblings.get(service_id)
    if not counts or max(counts.values()) < 2:
        return None
    emptiest_first = sorted(layout.nodes, key=lambda node: (counts[node.id], layout.load(node)))
    for source in reversed(emptiest_first):
        if counts[source.id] - counts[emptiest_first[0].id] < 2:
            break
        for vm in (vm for vm in layout.movable[source.id].values() if family_of(vm) == service_id):
            for node in emptiest_first:
                if counts[source.id] - counts[node.id] < 2:
                    break
                if layout.fits(vm, node):
                    return vm, node
    return None


def _levelling_shift(layout: _Layout) -> _Shift | None:
    emptiest_first = sorted(layout.nodes, key=layout.load)
    for source in reversed(emptiest_first):
        # The largest that helps goes to the emptiest node that takes one, so that the fewest have to move.
        largest_first = sorted(layout.movable[source.id].values(), key=_size, reverse=True)
        for size, group in itertools.groupby(largest_first, _size):
            vms, after = list(group), layout.load(source, -size)
            for node in emptiest_first:
                if layout.load(node) >= after:
                    break
                for vm in vms if layout.load(node, size) <= after else ():
                    counts = layout.siblings[family_of(vm)]
                    if counts[node.id] < counts[source.id] and layout.fits(vm, node):
                        return vm, node
    return None


def _free_shifts(layout: _Layout, vm: Vm, source: Node, planned: list[_Shift]) -> dict[str, list[_Shift]]:
    """By node, how to give it one of `source`'s replicas without another move.

    Either a replica that is bound for `source` goes there instead, or one that was to leave that node
    stays, and `vm` takes its place in the plan. `planned` holds the shifts of the VM's service.
    """
    counts = layout.siblings[family_of(vm)]
    if arriving := next((other for other, node in planned if node is source), None):
        emptier = (node for node in layout.nodes if counts[node.id] < counts[source.id])
        return {node.id: [(arriving, node)] for node in emptier if layout.fits(arriving, node)}
    return {
        other.node_id: [(other, layout.state.nodes[other.node_id]), (vm, node)]
        for other, node in planned
        if counts[other.node_id] < counts[source.id] and layout.suits(vm, node)
    }


def _free_levelling(layout: _Layout, size: int) -> list[_Shift]:
    """A chain of free shifts of VMs of this size, from a fuller node to an emptier one, or nothing.

    Spreading has ties, and the way it broke one may be what makes a later move necessary. This is the
    search for an augmenting path, as in matching.
    """
    unused: dict[str, list[_Shift]] = {}
    for vm, node in layout.shifted.values():
        if vm.spec.memory_mib == size:
            unused.setdefault(family_of(vm), []).append((vm, node))
    chains: dict[str, list[_Shift]] = {}
    for start in sorted(layout.nodes, key=layout.load, reverse=True):
        frontier = deque([] if start.id in chains else [start])
        chains.setdefault(start.id, [])
        while frontier:
            source = frontier.popleft()
            if layout.load(source, size) <= layout.load(start, -size):
                return chains[source.id]
            for service_id, vm in {family_of(vm): vm for vm in layout.movable[source.id].values()}.items():
                if service_id in unused and (ways := _free_shifts(layout, vm, source, unused[service_id])):
                    del unused[service_id]
                    for node_id in (node_id for node_id in ways if node_id not in chains):
                        chains[node_id] = chains[source.id] + ways[node_id]
                        frontier.append(layout.state.nodes[node_id])
    return []


def _improve(layout: _Layout) -> None:
    for service_id in layout.state.services:
        while shift := _spreading_shift(layout, service_id):
            layout.shift(*shift)
    for size in sorted({vm.spec.memory_mib for vm, _ in layout.shifted.values()}):
        while chain := _free_levelling(layout, size):
            for shift in chain:
                layout.shift(*shift)
    while shift := _levelling_shift(layout):
        layout.shift(*shift)


def _next_shift(layout: _Layout) -> _Shift | None:
    spreading = (_spreading_shift(layout, service_id) for service_id in layout.state.services)
    return next(filter(None, spreading), None) or _levelling_shift(layout)


def plan_rebalance(state: State) -> list[Step]:
    present, planned = _Layout(state, frozenset()), _Layout(state, frozenset())
    while _next_shift(planned):
        _improve(planned)
    return [present.explain(*shift) for shift in planned.shifted.values()]


def next_step(state: State, pinned: Set[str]) -> Step | None:
    """One move that is an improvement by itself. Far cheaper than a plan, as it does not look ahead."""
    layout = _Layout(state, pinned)
    shift = _next_shift(layout)
    return layout.explain(*shift) if shift else None
