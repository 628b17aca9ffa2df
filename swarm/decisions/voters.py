"""Keeps an odd number of voters, at most five, on nodes that are up. All other nodes are learners."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from swarm.commands.nodes import ReleaseNode, RemoveNode
from swarm.decisions import Decision
from swarm.decisions.stopwatch import Stopwatch
from swarm.state import State

MAX_VOTERS = 5
# Between releasing a node and closing its tunnels, so that the news can reach it.
FAREWELL = 0.5


class Membership(NamedTuple):
    voters: frozenset[str]
    learners: frozenset[str]
    reason: str


def wanted_voters(nodes: int, ready: int) -> int:
    """Failures alone never shrink the group below three: one voter would mean one copy of each write."""
    count = min(MAX_VOTERS, max(ready, min(nodes, 3), 1))
    return count if count % 2 else count - 1


def should_hand_over(state: State, leader: str, voters: Set[str]) -> bool:
    def stays(node_id: str) -> bool:
        return node_id in state.nodes and state.nodes[node_id].standing == "member"

    return not stays(leader) and any(stays(key) and state.nodes[key].state == "ready" for key in voters)


def next_membership(
    state: State, leader: str, voters: Set[str], learners: Set[str], caught_up: Set[str]
) -> Membership | None:
    """One step, which changes at most one voter; None when there is nothing to do."""
    nodes = sorted(
        (node for node in state.nodes.values() if node.standing != "excluded"),
        key=lambda node: (node.joined, node.id),
    )
    members = frozenset(node.id for node in nodes) | {leader}

    def step(new_voters: Set[str], reason: str) -> Membership:
        return Membership(frozenset(new_voters), members - new_voters, reason)

    if gone := sorted(voters - members):
        return step(voters - {gone[0]}, f"voter {gone[0][:12]} has left the swarm")
    if members - voters != learners:
        return step(voters, "following the list of nodes")

    staying = [node for node in nodes if node.standing == "member"]
    fit = [node for node in staying if node.state == "ready" or node.id == leader]
    fit_ids = {node.id for node in fit}
    candidates = [node for node in fit if node.id not in voters and node.id in caught_up]
    others = [node for node in nodes if node.id in voters and node.id != leader]
    # The last is the first to go: the dead, then those who leave, then the newest.
    others.sort(key=lambda node: (node.state == "down", node.id not in fit_ids))
    unfit = [node for node in nodes if node.id in voters and node.id not in fit_ids]
    wanted = wanted_voters(len(staying), len(fit))

    if len(voters) > wanted and others and (others[-1].id not in fit_ids or leader in fit_ids):
        return step(
            voters - {others[-1].id}, f"{others[-1].name} becomes a learner: {wanted} voters are enough"
        )
    # From an odd number, grow only if the next odd number can be reached: an even group is more fragile.
    can_grow = len(voters) < wanted and len(candidates) >= 1 + len(voters) % 2
    if can_grow or (candidates and unfit and len(voters) <= wanted):
        why = f"it replaces {unfit[-1].name}" if unfit else f"{wanted} voters are wanted"
        return step(voters | {candidates[0].id}, f"{candidates[0].name} becomes a voter: {why}")
    if leaving := [node for node in others if node.standing != "member"]:
        if not any(node.state == "down" for node in others) or leaving[-1].state == "down":
            return step(voters - {leaving[-1].id}, f"{leaving[-1].name} is leaving")
        return step(voters - {others[-1].id}, f"{others[-1].name} is down, and {leaving[-1].name} is leaving")
    return None


def see_nodes_off(state: State, voters: Set[str], watch: Stopwatch) -> Iterator[Decision]:
    for node in state.nodes.values():
        if node.standing == "leaving" and node.id not in voters:
            yield Decision(ReleaseNode(node_id=node.id), f"node {node.name} may go: it has no vote")
        elif node.standing == "released" and (
            node.state == "down" or watch.since("farewell", node.id) >= FAREWELL
        ):
            yield Decision(RemoveNode(node_id=node.id), f"removing node {node.name}")
