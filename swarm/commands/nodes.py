"""The cluster itself, and its nodes."""

from typing import Literal

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.vms import end_vm
from swarm.errors import Conflict, NotFound
from swarm.overlay.addresses import max_nodes
from swarm.records import DEFAULT_NETWORK, Cluster, Network, Node, NodeFacts
from swarm.state import State


def _node(state: State, node_id: str) -> Node:
    if node_id not in state.nodes:
        raise NotFound(f"node {node_id[:12]} is not in this swarm")
    return state.nodes[node_id]


def _check_unique(state: State, node_id: str, facts: NodeFacts) -> None:
    for other in state.nodes.values():
        if other.id == node_id:
            continue
        if other.name.lower() == facts.name.lower():
            raise Conflict(f"the swarm already has a node named {other.name}; give this one another --name")
        if other.facts.public_key == facts.public_key:
            raise Conflict(f"node {other.name} has the same key; do not copy a node's data directory")
    if owner := state.port_owners.get(facts.join_port):
        raise Conflict(f"{owner} publishes port {facts.join_port}; give this node another --join-port")


class FoundCluster(Command, frozen=True, kw_only=True):
    """The first entry of every log: a cluster of one node."""

    cluster: Cluster
    subnet: str
    node_id: str
    facts: NodeFacts

    def apply(self, state: State, now: float) -> None:
        if state.founded:
            raise Conflict("the cluster exists already")
        state.founded = self.cluster
        state.networks[DEFAULT_NETWORK] = Network(name=DEFAULT_NETWORK, vni=1, subnet=self.subnet)
        state.nodes[self.node_id] = Node(
            id=self.node_id, number=1, facts=self.facts, joined=now, state="ready"
        )


class InitSwarm(Command, frozen=True, kw_only=True):
    node_id: str
    facts: NodeFacts
    underlay_mtu: int
    signing_seed: bytes
    join_secret: bytes

    def apply(self, state: State, now: float) -> None:
        if state.cluster.is_swarm:
            raise Conflict("this node is already part of a swarm")
        UpdateNode(node_id=self.node_id, facts=self.facts).apply(state, now)
        state.founded = replace(
            state.cluster,
            underlay_mtu=self.underlay_mtu,
            signing_seed=self.signing_seed,
            join_secret=self.join_secret,
        )


class AddNode(Command, frozen=True, kw_only=True):
    """Safe to repeat. The node counts as down until its first heartbeat."""

    node_id: str
    facts: NodeFacts

    def apply(self, state: State, now: float) -> None:
        if self.node_id in state.nodes:
            if state.nodes[self.node_id].facts.public_key != self.facts.public_key:
                raise Conflict("another node has this id; do not copy a node's data directory")
            UpdateNode(node_id=self.node_id, facts=self.facts).apply(state, now)
            return
        _check_unique(state, self.node_id, self.facts)
        used = {node.number for node in state.nodes.values()}
        limit = max_nodes(state.cluster.node_subnet)
        number = next((number for number in range(1, limit + 1) if number not in used), None)
        if number is None:
            raise Conflict(f"the swarm is full: {state.cluster.node_subnet} has room for {limit} nodes")
        state.nodes[self.node_id] = Node(
            id=self.node_id, number=number, facts=self.facts, joined=now, state="down"
        )


class UpdateNode(Command, frozen=True, kw_only=True):
    node_id: str
    facts: NodeFacts

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        _check_unique(state, self.node_id, self.facts)
        state.nodes[self.node_id] = replace(node, facts=self.facts)


class SetNodeState(Command, frozen=True, kw_only=True):
    node_id: str
    state: Literal["ready", "down"]

    def apply(self, state: State, now: float) -> None:
        state.nodes[self.node_id] = replace(_node(state, self.node_id), state=self.state)
        if self.state == "down":
            for vm in list(state.vms.values()):
                if vm.move and self.node_id in (vm.node_id, vm.move.destination):
                    state.put_vm(replace(vm, move=None))


class AbandonReplicas(Command, frozen=True, kw_only=True):
    """Gives up on a dead node's replicas, so that they are replaced. Standalone VMs wait for the node."""

    node_id: str

    def apply(self, state: State, now: float) -> None:
        node = _node(state, self.node_id)
        if node.state != "down":
            raise Conflict(f"node {node.name} is back")
        for vm in state.vms_on(self.node_id):
            if vm.replica and not vm.has_ended:
                end_vm(state, vm, "lost", now, reason=f"node {node.name} went down")
