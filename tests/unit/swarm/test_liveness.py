from swarm.commands.nodes import AddNode
from swarm.decisions.liveness import AGENT_GRACE, HEARTBEAT_INTERVAL, LEASE, Attendance, judge_nodes
from tests.unit.swarm.world import World, facts

TIMEOUT = 4.0


class Leader:
    """Leads from n1, and watches n2, which runs a replica, a singleton and a standalone VM."""

    def __init__(self):
        self.world = World(nodes=2)
        self.world.service("web", "n2")
        self.world.service("lock", "n2", singleton=True)
        self.world.run("db", "n2")
        self.now = 0.0
        self.attendance = Attendance(self.now)

    def listen(self, seconds, *, agent=False, machine=False):
        """Returns each verdict with the seconds that it took."""
        start, verdicts = self.now, []
        while self.now < start + seconds:
            self.now += HEARTBEAT_INTERVAL
            self.attendance.take_turn(self.now)
            for node_id in ("n1", "n2") if agent else ("n1",):
                self.attendance.agent_heard(node_id, self.now)
            if machine:
                self.attendance.machine_heard("n2", self.now)
            decisions = list(judge_nodes(self.world.state, self.attendance, self.now, TIMEOUT))
            self.world.carry_out(decisions)
            verdicts += [(self.now - start, decision.reason) for decision in decisions]
        return verdicts


def test_a_dead_machine_loses_its_replicas_but_not_its_standalone_vms():
    leader = Leader()
    assert leader.listen(100, agent=True) == []
    assert leader.listen(100) == [
        (TIMEOUT, "node n2 is down: no heartbeat for 4.0 s"),
        (TIMEOUT + HEARTBEAT_INTERVAL, "replacing the replicas of n2: the machine does not answer"),
    ]
    assert leader.world.placement() == {"db": "n2"}
    assert leader.listen(100, agent=True) == [(HEARTBEAT_INTERVAL, "node n2 is ready")]


def test_an_agent_that_restarts_in_time_keeps_its_replicas():
    leader = Leader()
    leader.listen(LEASE - 1, machine=True)
    assert leader.listen(100, agent=True) == [(HEARTBEAT_INTERVAL, "node n2 is ready")]
    assert len(leader.world.placement()) == 3


def test_an_agent_that_stays_away_loses_its_singletons_and_later_its_other_replicas():
    assert Leader().listen(100, machine=True)[1:] == [
        (LEASE, "replacing the singletons of n2: their leases have run out"),
        (TIMEOUT + AGENT_GRACE, "replacing the replicas of n2: its agent has been away for 64 s"),
    ]


def test_silence_while_the_leader_itself_was_stalled_does_not_count():
    leader = Leader()
    leader.listen(10, agent=True)
    leader.now += 100
    assert leader.listen(TIMEOUT) == []
    assert len(leader.listen(HEARTBEAT_INTERVAL)) == 1


def test_a_new_leader_takes_nobody_for_dead_or_for_back_without_listening_first():
    leader = Leader()
    leader.world.fail_node("n2")
    leader.now = 5000
    leader.attendance = Attendance(leader.now)
    assert leader.listen(TIMEOUT - HEARTBEAT_INTERVAL) == []


def test_a_node_that_joins_anew_has_the_whole_timeout_to_be_heard():
    leader = Leader()
    leader.listen(100, agent=True)
    leader.listen(5, machine=True)
    leader.world.do(AddNode(node_id="anew", facts=facts("n2")))
    assert leader.listen(TIMEOUT - 1) == []
