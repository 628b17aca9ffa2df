"""Makes the state of a new one-node swarm out of the state of one that is lost."""

from msgspec.structs import replace

from swarm.commands.endings import call_off_moves
from swarm.commands.nodes import AbandonReplicas, AddNode, drop_node
from swarm.records import NodeFacts
from swarm.state import State


def make_sole_member(
    state: State, node_id: str, facts: NodeFacts, cluster_id: str, join_secret: bytes, now: float
) -> None:
    """The node keeps its VMs if `state` knows its key. The others' standalone VMs wait for them to rejoin."""
    state.version += 1
    state.founded = replace(state.cluster, id=cluster_id, join_secret=join_secret)
    for node in list(state.nodes.values()):
        call_off_moves(state, node.id, now, "the swarm was recovered")
        state.nodes[node.id] = replace(node, state="down", standing="excluded")
    for node in list(state.nodes.values()):
        if node.name.lower() == facts.name.lower() and node.facts.public_key != facts.public_key:
            drop_node(state, node, now, f"another machine took the place of {node.name}")
    AddNode(node_id=node_id, facts=facts).apply(state, now)
    state.nodes[node_id] = replace(state.nodes[node_id], state="ready", availability="active")
    for node in list(state.nodes.values()):
        if node.id != node_id:
            AbandonReplicas(node_id=node.id).apply(state, now)
