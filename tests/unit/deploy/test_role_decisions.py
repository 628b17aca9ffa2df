import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deploy.ansible.roles.ignite.filter_plugins.ignite import (
    package_version,
    plan_swarm,
    quorum_risk,
    to_toml,
)

BARE = {"answers": False, "has_data": False, "member": False, "ready": False}
STOPPED = {**BARE, "has_data": True}
ALONE = {**STOPPED, "answers": True, "ready": True, "swarm_id": "its own"}
MEMBER = {**ALONE, "member": True, "swarm_id": "s1"}
CUT_OFF = {**MEMBER, "ready": False}
FOREIGN = {**MEMBER, "swarm_id": "s2"}
UNREACHABLE = None


def plan(*hosts, limit=None, swarm_id=""):
    group = dict(zip("abcdef", hosts, strict=False))
    answers = [(name, facts) for name, facts in group.items() if facts]
    return plan_swarm(answers, list(group), limit or [name for name, _ in answers], swarm_id)


def test_the_first_host_of_the_run_starts_the_swarm_of_a_new_fleet():
    assert plan(ALONE, ALONE, ALONE) == {"founder": "a", "sponsor": "a"}
    assert plan(BARE, ALONE, BARE, limit=["b"]) == {"founder": "b", "sponsor": "b"}


@pytest.mark.parametrize("first", [UNREACHABLE, STOPPED, ALONE, BARE, CUT_OFF])
def test_hosts_join_through_a_member_that_is_ready_whatever_the_first_host_is(first):
    assert plan(first, ALONE, MEMBER, limit=["b"]) == {"swarm_id": "s1", "sponsor": "c"}


def test_a_swarm_without_quorum_admits_nobody():
    assert plan(ALONE, CUT_OFF, UNREACHABLE) == {"swarm_id": "s1", "sponsor": ""}


@pytest.mark.parametrize("silent", [UNREACHABLE, STOPPED])
def test_a_silent_host_may_hold_the_swarm(silent):
    assert "b did not answer" in plan(ALONE, silent, ALONE)["refusal"]


def test_two_swarms_are_refused():
    assert "(a, c; b)" in plan(MEMBER, FOREIGN, CUT_OFF)["refusal"]


def test_a_named_swarm_is_the_only_one_joined_and_is_never_started():
    assert plan(ALONE, MEMBER, swarm_id="s1")["sponsor"] == "b"
    assert "in the swarm s2" in plan(ALONE, FOREIGN, swarm_id="s1")["refusal"]
    assert "no host that answers" in plan(ALONE, ALONE, swarm_id="s1")["refusal"]


@given(st.lists(st.sampled_from([UNREACHABLE, BARE, STOPPED, ALONE, MEMBER, CUT_OFF, FOREIGN]), max_size=5))
def test_a_swarm_is_started_only_if_every_host_is_known_to_be_in_none(others):
    assert ("founder" in plan(ALONE, *others)) == all(facts in (BARE, ALONE) for facts in others)


@pytest.mark.parametrize(
    ("swarm", "is_risky"),
    [
        ("", False),
        ("V", False),
        ("Vl", False),
        ("VVV", False),
        ("VVVl", False),
        ("VVv", True),
        ("vVV", False),
        ("LVVv", False),
        ("VVVVv", False),
        ("VVVvv", True),
    ],
)
def test_a_node_may_go_down_only_if_a_majority_of_voters_stays(swarm, is_risky):
    """The first node is the one that asks. V is a voter and L a learner; in lower case it is down."""
    nodes = [
        {
            "name": f"n{index}",
            "self": index == 0,
            "role": "voter" if letter in "Vv" else "learner",
            "state": "ready" if letter.isupper() else "down",
        }
        for index, letter in enumerate(swarm)
    ]
    assert bool(quorum_risk(nodes)) == is_risky


_VALUES = st.text() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.lists(st.text())
_TABLES = st.recursive(_VALUES, lambda inner: st.dictionaries(st.text(), inner, max_size=4), max_leaves=8)


@given(st.dictionaries(st.text(), _TABLES, max_size=4))
def test_any_configuration_survives_being_written_as_toml(table):
    assert tomllib.loads(to_toml(table)) == table


def test_the_version_is_in_the_packages_name():
    assert package_version("../my_dist/ignite-swarm_0.1.0-1+debian12_amd64.deb") == "0.1.0-1+debian12"
    with pytest.raises(ValueError, match="scripts/package"):
        package_version("ignite.deb")
