"""Nodes: how they come, what they say of themselves, and how they go."""

from typing import Literal

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.endings import call_off_moves, call_off_operation, close_move, end_vm
from swarm.errors import Conflict, NotFound
from swarm.overlay.addresses import max_nodes
from swarm.records import Availability, Node, NodeFacts, Platform
from swarm.state import State
from swarm.validation import check_labels


def _node(state: State, node_id: str) -> Node:
    if node_id not in state.nodes:
        raise NotFound(f"node {node_id[:12]} is not in this swarm")
    return state.nodes[node_id]


def _check_unique(state: State, facts: NodeFacts, own_id: str) -> None:
    for other in state.nodes.values():
        if other.id == own_id:
            continue
        if other.name.lower() == facts.name.lower():
            raise Conflict(
                f"the swarm already has a node named {other.name}; give this one another --name, "
                f"or remove that one with `ign node rm {other.name}`"
            )
        if other.facts.public_key == facts.public_key:
            raise Conflict(f"node {other.name} has the same key; do not copy a node's data directory")
    if owner := state.port_owners.get((facts.join_port, "tcp")):
        raise Conflict(f"{owner} publishes port {facts.join_port}; give this node another --join-port")
    if owner := state.port_owners.get((facts.wireguard_port, "udp")):
        raise Conflict(
            f"{owner} publishes port {facts.wireguard_port}; give this node another --wireguard-port"
        )


def drop_node(state: State, node: Node, now: float, reason: str) -> None:
    call_off_moves(state, node.id, now, reason)
    for vm, move in state.moves():
        if move.source == node.id:
            close_move(state, vm, "done", now)  # committed, and now there is no copy to return to
    for vm in state.vms_on(node.id):
        if not vm.has_ended:
            end_vm(state, vm, "lost", now, reason=reason)
        elif vm.operation:
            state.put_vm(call_off_operation(vm, reason))
    del state.nodes[node.id]


def rename_node(state: State, node: Node, new_id: str, now: float) -> None:
    """The same machine, with its VMs, under an id that Raft has never heard of."""
    call_off_moves(state, node.id, now, f"node {node.name} joined anew")
    for vm, move in state.moves():
        source, destination = (new_id if end == node.id else end for end in (move.source, move.destination))
        state.put_vm(replace(vm, move=replace(move, source=source, destination=destination)))
    for vm in state.vms_on(node.id):
        state.put_vm(replace(vm, node_id=new_id))
    for vm in state.vms_on(""):
        if vm.wanted_node == node.id:
            state.put_vm(replace(vm, wanted_node=new_id))
    for volume in state.volumes.values():
        if volume.node_id == node.id:
            state.put_volume(replace(volume, node_id=new_id))
    for snapshot in state.snapshots.values():
        if snapshot.node_id == node.id:
            state.put_snapshot(replace(snapshot, node_id=new_id))
    for digest, stored in state.images.items():
        if stored.origin == node.id:
            state.images[digest] = replace(stored, origin=new_id)
    del state.nodes[node.id]
    state.nodes[new_id] = replace(node, id=new_id, state="down", standing="member", joined=now)


def predecessor_of(state: State, facts: NodeFacts) -> Node | None:
    """The record of the same machine: by its key or, if it was wiped, by its name and address."""
    nodes = state.nodes.values()
    known = next((node for node in nodes if node.facts.public_key == facts.public_key), None)
    wiped = (node for node in nodes if (node.name, node.facts.address) == (facts.name, facts.address))
    return known or next(wiped, None)


class AddNode(Command, frozen=True, kw_only=True):
    """Safe to repeat. The node counts as down until its first heartbeat.

    A newcomer with a known node's key is that node, back without its log, and keeps its VMs. One with a
    known node's name and address was wiped, and takes that node's place.
    """

    node_id: str
    facts: NodeFacts
    # The predecessor's id, or "", when this was proposed. An attempt that timed out may be applied after
    # the next has succeeded, and must not take that one's place.
    in_place_of: str | None = None

    def apply(self, state: State, now: float) -> None:
        facts, before = self.facts, predecessor_of(state, self.facts)
        known = before if before and before.facts.public_key == facts.public_key else None
        if self.node_id in state.nodes and known is not state.nodes[self.node_id]:
            raise Conflict("another node has this id; do not copy a node's data directory")
        if before and before.id != self.node_id and self.in_place_of not in (None, before.id):
            raise Conflict(f"another attempt of {before.name} to join came between; try again")
        if known and known.standing in ("leaving", "released"):
            raise Conflict(f"node {known.name} is being removed; try again in a moment")
        _check_unique(state, facts, before.id if before else "")
        if known:
            if known.id != self.node_id:
                rename_node(state, known, self.node_id, now)
            state.nodes[self.node_id] = replace(state.nodes[self.node_id], facts=facts, standing="member")
            return
        used = {node.number for node in state.nodes.values()}
        limit = max_nodes(state.cluster.node_subnet)
        unused = (number for number in range(1, limit + 1) if number not in used)
        number = next(unused, before.number if before else None)
        if number is None:
            raise Conflict(f"the swarm is full: {state.cluster.node_subnet} has room for {limit} nodes")
        if before:
            drop_node(state, before, now, f"node {before.name} came back wiped")
        state.nodes[self.node_id] = Node(
            id=self.node_id, number=number, facts=facts, joined=now, state="down"
        )


class UpdateNode(Command, frozen=True, kw_only=True):
    node_id: str
    facts: NodeFacts
    platform: Platform | None = None

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        _check_unique(state, self.facts, node.id)
        platform = state.put_platform(self.platform) if self.platform else node.platform
        state.nodes[node.id] = replace(node, facts=self.facts, platform=platform)


class SetAvailability(Command, frozen=True, kw_only=True):
    node_id: str
    availability: Availability

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        state.nodes[node.id] = replace(node, availability=self.availability)
        for vm, move in state.moves():
            is_arriving = move.destination == node.id and self.availability == "drain"
            is_needless = move.source == node.id and move.cause == "drain" and self.availability != "drain"
            if (is_arriving or is_needless) and move.stage != "committed":
                close_move(state, vm, "cancelled", now, f"node {node.name} was set to {self.availability}")


class LabelNode(Command, frozen=True, kw_only=True):
    node_id: str
    add: dict[str, str] = {}
    remove: tuple[str, ...] = ()

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        labels = {**node.labels, **self.add}
        for name in dict.fromkeys(self.remove):
            if labels.pop(name, None) is None:
                raise NotFound(f"--label-rm {name[:80]!r}: node {node.name} has no such label")
        check_labels("--label-add", labels)
        state.nodes[node.id] = replace(node, labels=labels)


class SetNodeState(Command, frozen=True, kw_only=True):
    node_id: str
    state: Literal["ready", "down"]

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        state.nodes[node.id] = replace(node, state=self.state)
        if self.state == "down":
            call_off_moves(state, node.id, now, f"node {node.name} went down")


class AbandonReplicas(Command, frozen=True, kw_only=True):
    """Gives up on a dead node's replicas, so that they are replaced. Standalone VMs wait for the node."""

    node_id: str
    only_singletons: bool = False

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        if node.state != "down":
            raise Conflict(f"node {node.name} is back")
        for vm in state.vms_on(node.id):
            if vm.replica and not vm.has_ended and (vm.is_singleton or not self.only_singletons):
                end_vm(state, vm, "lost", now, reason=f"node {node.name} went down")


class BeginRemoval(Command, frozen=True, kw_only=True):
    """Cannot be undone. The leader takes the node's vote away first, so that quorum is never at risk."""

    node_id: str
    force: bool = False

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        if node.standing == "excluded":
            RemoveNode(node_id=node.id).apply(state, now)
        elif node.standing == "member":
            others = (other for other in state.nodes.values() if other is not node)
            if not any(other.standing == "member" and other.state == "ready" for other in others):
                raise Conflict(
                    f"{node.name} is the only node that is up; `ign swarm leave --force` ends the swarm"
                )
            if node.state == "ready" and not self.force:
                raise Conflict(f"node {node.name} is up; run `ign swarm leave` on it, or use --force")
            state.nodes[node.id] = replace(node, standing="leaving")
            call_off_moves(state, node.id, now, f"node {node.name} is being removed")


class ReleaseNode(Command, frozen=True, kw_only=True):
    """Tells a leaving node that it may go: it will not hear of its removal, which closes its tunnels."""

    node_id: str

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        if node.standing == "leaving":
            state.nodes[node.id] = replace(node, standing="released")


class RemoveNode(Command, frozen=True, kw_only=True):
    node_id: str

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        if node.standing not in ("released", "excluded"):
            raise Conflict(f"node {node.name} has not been released")
        drop_node(state, node, now, f"node {node.name} was removed")
