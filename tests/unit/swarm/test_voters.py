"""From any membership that has a quorum, the leader's steps keep the quorum and come to a good end."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from swarm.decisions.stopwatch import Stopwatch
from swarm.decisions.voters import FAREWELL, next_membership, see_nodes_off, should_hand_over, wanted_voters
from swarm.records import Node
from swarm.state import State
from tests.unit.swarm.world import facts

# A node is described by letters. v: votes. d: is down. l: is leaving. g: is gone from the state.
KINDS = ["", "v", "d", "vd", "l", "vl", "dl", "vdl", "vg"]


class Swarm:
    """The first node leads."""

    def __init__(self, *kinds):
        self.state, self.leader, self.reasons = State(), "n1", []
        self.voters, self.learners = set(), set()
        for number, kind in enumerate(kinds, 1):
            name = f"n{number}"
            (self.voters if "v" in kind else self.learners).add(name)
            if "g" not in kind:
                node = Node(id=name, number=number, facts=facts(name), joined=number, state="ready")
                node = replace(node, state="down") if "d" in kind else node
                self.state.nodes[name] = replace(node, standing="leaving") if "l" in kind else node

    @property
    def up(self):
        return {node.id for node in self.state.nodes.values() if node.state == "ready"}

    @property
    def staying(self):
        return {node.id for node in self.state.nodes.values() if node.standing == "member"}

    @property
    def has_quorum(self):
        return 2 * len(self.voters & self.up) > len(self.voters)

    def settle(self, lagging=frozenset()):
        watch, idle = Stopwatch(0), 0
        for turn in range(100):
            watch.take_turn(turn * FAREWELL)
            idle = 0 if self._turn(watch, self.up - lagging) else idle + 1
            if idle == 3:
                return self.voters
        raise AssertionError(f"the steps go on for ever: {self.reasons[-6:]}")

    def _turn(self, watch, caught_up):
        if step := next_membership(self.state, self.leader, self.voters, self.learners, caught_up):
            assert len(step.voters ^ self.voters) <= 1
            assert step.voters - self.voters <= caught_up
            assert self.leader in step.voters
            assert not step.voters & step.learners
            self.voters, self.learners = set(step.voters), set(step.learners)
            self.reasons.append(step.reason)
            assert self.has_quorum, self.reasons
            return True
        if should_hand_over(self.state, self.leader, self.voters):
            self.leader = min(self.voters & self.up & self.staying)
            return True
        decisions = list(see_nodes_off(self.state, self.voters, watch))
        for decision in decisions:
            decision.command.apply(self.state, 0)
        return bool(decisions)


def check_settles(kinds):
    swarm = Swarm(*kinds)
    fit = swarm.up & swarm.staying
    if not (swarm.has_quorum and fit):
        return
    voters = swarm.settle()
    assert swarm.state.nodes.keys() == swarm.staying, f"{kinds}: a leaving node is stuck"
    assert voters | swarm.learners == swarm.staying
    wanted = wanted_voters(len(swarm.staying), len(fit))
    if len(fit) >= wanted:
        assert len(voters) == wanted, (kinds, swarm.reasons)
        assert voters <= fit, (kinds, swarm.reasons)


@pytest.mark.parametrize("leader", ["v", "vl"])
def test_every_small_swarm_settles(leader):
    for count in range(4):
        for others in itertools.product(KINDS, repeat=count):
            check_settles((leader, *others))


@settings(max_examples=300)
@given(
    st.sampled_from(["v", "vl"]), st.lists(st.sampled_from(["", "v", "v", *KINDS]), min_size=4, max_size=9)
)
def test_larger_swarms_settle(leader, others):
    check_settles((leader, *others))


@pytest.mark.parametrize(("nodes", "voters"), [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5), (6, 5), (20, 5)])
def test_the_oldest_nodes_vote(nodes, voters):
    assert Swarm("v", *[""] * (nodes - 1)).settle() == {f"n{number + 1}" for number in range(voters)}


def test_a_learner_is_promoted_before_the_dead_voter_is_demoted():
    swarm = Swarm("v", "vd", "v", "")
    swarm.settle()
    assert swarm.reasons == [
        "n4 becomes a voter: it replaces n2",
        "n2 becomes a learner: 3 voters are enough",
    ]


def test_failures_shrink_five_voters_to_three_but_not_three_to_one():
    assert Swarm("v", "vd", "v", "vd", "v").settle() == {"n1", "n3", "n5"}
    assert Swarm("v", "vd", "v").settle() == {"n1", "n2", "n3"}


def test_one_voter_does_not_become_two_while_the_third_lags():
    assert Swarm("v", "", "").settle(lagging={"n3"}) == {"n1"}
