"""Keeps an odd number of voters, at most five, on nodes that are up. All other nodes are learners."""

from collections.abc import Set
from typing import NamedTuple

from swarm.state import State

MAX_VOTERS = 5


class Membership(NamedTuple):
    voters: frozenset[str]
    learners: frozenset[str]
    reason: str


def wanted_voters(nodes: int, ready: int) -> int:
    """Failures alone never shrink the group below three: one voter would mean one copy of each write."""
    count = min(MAX_VOTERS, max(ready, min(nodes, 3), 1))
    return count if count % 2 else count - 1


def next_membership(
    state: State, leader: str, voters: Set[str], learners: Set[str], caught_up: Set[str]
) -> Membership | None:
    """One step, which changes at most one voter; None when there is nothing to do."""
    members = frozenset(state.nodes) | {leader}

    def step(new_voters: Set[str], reason: str) -> Membership:
        return Membership(frozenset(new_voters), members - new_voters, reason)

    if gone := sorted(voters - members):
        return step(voters - {gone[0]}, f"voter {gone[0][:12]} has left the swarm")
    if members - voters != learners:
        return step(voters, "following the list of nodes")

    by_seniority = sorted(state.nodes.values(), key=lambda node: (node.joined, node.id))
    ready = [node for node in by_seniority if node.state == "ready" or node.id == leader]
    candidates = [node for node in ready if node.id not in voters and node.id in caught_up]
    dead = [node for node in by_seniority if node.id in voters and node.state == "down" and node.id != leader]
    wanted = wanted_voters(len(members), len(ready))

    if len(voters) > wanted:
        node = (dead or [node for node in ready if node.id in voters and node.id != leader])[-1]
        return step(voters - {node.id}, f"{node.name} becomes a learner: {wanted} voters are enough")
    # From an odd number, grow only if the next odd number can be reached: an even group is more fragile.
    can_grow = len(voters) < wanted and len(candidates) >= 1 + len(voters) % 2
    if can_grow or (candidates and dead):
        why = f"it replaces {dead[-1].name}" if dead else f"{wanted} voters are wanted"
        return step(voters | {candidates[0].id}, f"{candidates[0].name} becomes a voter: {why}")
    return None
