"""Lets queued moves begin, empties draining nodes, and starts automatic rebalancing."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal

from swarm.commands.moves import AbortMove, AdmitMove, RequestMove, can_move, check_destination, check_movable
from swarm.commands.room import check_room
from swarm.constraints import zone_of
from swarm.decisions import Decision
from swarm.decisions.rebalance import next_step
from swarm.decisions.slots import stop
from swarm.decisions.stopwatch import Stopwatch
from swarm.errors import Conflict
from swarm.ids import derived_id
from swarm.placement import pinned_because, placement_of, sibling_counts, widening, zone_counts
from swarm.platforms import mismatch_on
from swarm.records import Move, Node, Vm
from swarm.state import State

MOVES_PER_NODE = 2
DRAIN_RETRY = 10
# Automatic rebalancing makes one move after the cluster has been unchanged for this long, so a node that
# comes and goes gets nothing.
REBALANCE_CALM = 10
REBALANCE_RETRY = 600


def _move_id(state: State, vm: Vm) -> str:
    return derived_id(vm.id, state.version)


def destinations(state: State, vm: Vm) -> list[Node]:
    """Where the VM could go, best first. If there is nowhere, the error says why."""
    check_movable(state, vm)
    able, refusals = [], []
    for node in state.nodes.values():
        if node.id != vm.node_id:
            try:
                check_room(state, vm, node.id)
                refusal = mismatch_on(state, vm, node)
            except Conflict as error:
                refusal = str(error).partition("; ")[0]
            if refusal:
                refusals.append(refusal)
            else:
                able.append(node)
    if not able:
        more = f" (and {len(refusals) - 2} more)" if len(refusals) > 2 else ""
        raise Conflict(f"no node can take {vm.name}: {'; '.join(refusals[:2]) or 'there is no other'}{more}")
    placement, siblings = placement_of(state, vm), sibling_counts(state, vm)
    in_zones = zone_counts(state, siblings, placement)

    def rank(node: Node) -> tuple[list[int], int, float, str]:
        zones = [in_zones[zone] for zone in widening(zone_of(node, placement.spread_over))]
        return zones, siblings[node.id], state.reserved_mib[node.id] / node.facts.memory_mib, node.id

    return sorted(able, key=rank)


def _live_moves(state: State) -> list[tuple[Vm, Move]]:
    """Leaves out committed moves whose destination is down: they may wait for it for good."""
    return [
        (vm, move)
        for vm, move in state.moves()
        if move.stage != "committed" or state.nodes[move.destination].state == "ready"
    ]


def admit_moves(state: State) -> Iterator[Decision]:
    """At most one a turn, since each changes where the next fits best."""
    moves = _live_moves(state)
    busy = Counter(
        end for _, move in moves if move.stage != "queued" for end in (move.source, move.destination)
    )
    for vm, move in moves:
        if move.stage != "queued" or busy[move.source] >= MOVES_PER_NODE:
            continue
        if vm.operation or vm.is_being_restored:
            continue
        try:
            if move.destination:
                check_destination(state, vm, move.destination)
            destination = move.destination or destinations(state, vm)[0].id
        except Conflict as error:
            yield Decision(AbortMove(vm_id=vm.id, move_id=move.id, reason=str(error)), f"not moving: {error}")
            continue
        if busy[destination] < MOVES_PER_NODE:
            yield Decision(
                AdmitMove(vm_id=vm.id, move_id=move.id, destination=destination),
                f"moving {vm.name} to {state.node_name(destination)}",
            )
            return


def _is_resting(vm: Vm, watch: Stopwatch, seconds: float) -> bool:
    return bool(vm.failed_move) and watch.since("failed move", vm.failed_move) < seconds


def request_to_leave(
    state: State, vm: Vm, cause: Literal["drain", "rebalance"], watch: Stopwatch
) -> RequestMove | None:
    """None if it cannot go now."""
    if not can_move(vm) or vm.move or _is_resting(vm, watch, DRAIN_RETRY):
        return None
    if state.nodes[vm.node_id].state != "ready":
        return None
    try:
        destinations(state, vm)
    except Conflict:
        return None
    return RequestMove(vm_id=vm.id, move_id=_move_id(state, vm), cause=cause, source=vm.node_id)


def drain_nodes(state: State, watch: Stopwatch) -> Iterator[Decision]:
    """Largest first, while there is most room, and one at a time, so that each is placed knowing the last."""
    queued = {move.source for _, move in state.moves() if move.stage == "queued"}
    for node in state.nodes.values():
        if node.availability != "drain" or node.state != "ready" or node.id in queued:
            continue
        for vm in sorted(state.vms_on(node.id), key=lambda vm: -vm.spec.memory_mib):
            if vm.replica and vm.is_wanted and not vm.replica.is_global and (why := pinned_because(vm)):
                yield stop(vm, f"node {node.name} is being drained, and it cannot move, because {why}")
                continue
            if request := request_to_leave(state, vm, "drain", watch):
                yield Decision(request, f"{vm.name} must leave {node.name}, which is being drained")
                break


def _layout(state: State) -> int:
    nodes = tuple((node.id, node.state, node.availability) for node in state.nodes.values())
    last_move = next(reversed(state.past_moves), "")
    return hash((nodes, last_move, frozenset(state.reserved_mib.items())))


class AutoRebalancer:
    """Planning reads every VM, so a balanced layout is planned again only now and then."""

    def __init__(self) -> None:
        self._layout: int | None = None
        self._changes = 0
        self._plans = 0

    def decide(self, state: State, watch: Stopwatch) -> Iterator[Decision]:
        if not state.cluster.auto_rebalance or _live_moves(state):
            self._layout = None
            return
        if (layout := _layout(state)) != self._layout:
            self._layout, self._changes, self._plans = layout, self._changes + 1, 0
        if watch.since("calm", self._changes) < REBALANCE_CALM * (self._plans + 1):
            return
        self._plans += 1
        resting = {vm.id for vm in state.vms.values() if _is_resting(vm, watch, REBALANCE_RETRY)}
        if step := next_step(state, resting):
            yield Decision(
                RequestMove(
                    vm_id=step.vm.id,
                    move_id=_move_id(state, step.vm),
                    destination=step.destination.id,
                    cause="rebalance",
                    source=step.vm.node_id,
                ),
                f"rebalancing {step.vm.name} to {step.destination.name}: {step.reason}",
            )
