"""Everything that the leader decides, in order of urgency, and a batch at a time."""

import itertools
from collections.abc import Set

from swarm.decisions import Decision
from swarm.decisions.liveness import Attendance, judge_nodes
from swarm.decisions.moves import AutoRebalancer, admit_moves, drain_nodes
from swarm.decisions.replicas import address_services, keep_replicas
from swarm.decisions.restarts import restart_vms
from swarm.decisions.scheduler import schedule
from swarm.decisions.stopwatch import Stopwatch
from swarm.decisions.voters import see_nodes_off
from swarm.state import State

DECISIONS_PER_TURN = 256


class Agenda:
    """A review reads every VM, so it may decide as many things, and later turns work them off.

    A review for each batch would make the cost of filling a cluster grow with the square of its size.
    """

    def __init__(self, attendance: Attendance, node_timeout: float, now: float) -> None:
        self._attendance = attendance
        self._node_timeout = node_timeout
        self._watch = Stopwatch(now)
        self._rebalancer = AutoRebalancer()
        self._backlog: list[Decision] = []

    def next_batch(self, state: State, voters: Set[str], now: float, wall_time: float) -> list[Decision]:
        watch = self._watch
        watch.take_turn(now)
        verdicts = list(judge_nodes(state, self._attendance, now, self._node_timeout))
        if verdicts or not self._backlog:
            decisions = itertools.chain(
                verdicts,
                see_nodes_off(state, voters, watch),
                schedule(state),
                address_services(state),
                keep_replicas(state, watch, wall_time),
                restart_vms(state, watch, wall_time),
                admit_moves(state),
                drain_nodes(state, watch),
                self._rebalancer.decide(state, watch),
            )
            self._backlog = list(itertools.islice(decisions, max(DECISIONS_PER_TURN, len(state.vms))))
        batch = self._backlog[:DECISIONS_PER_TURN]
        del self._backlog[:DECISIONS_PER_TURN]
        return batch

    def start_afresh(self) -> None:
        """After a refusal: the state is no longer the one that the backlog was decided on."""
        self._backlog.clear()
