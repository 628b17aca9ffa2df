"""Tells a dead machine from a restarting agent, and both from a leader that was not listening.

    HEARTBEAT_INTERVAL < SUSPICION < node timeout < AGENT_GRACE

A node is down once its agent has been silent for the node timeout. Its replicas are given up at the
same moment if its kernel does not answer through the tunnel either. If it does, they are still running
and reachable, and the agent has AGENT_GRACE to come back.

A singleton runs only within LEASE of the start of a fresh read that showed it to be its node's. The log
writes it off first, so no later read renews it, and its successor waits LEASE + LEASE_MARGIN from then:

    LEASE * (rate of the leader's clock / rate of the node's) + time to kill QEMU < LEASE + LEASE_MARGIN
"""

from collections.abc import Iterator

from swarm.commands.nodes import AbandonReplicas, SetNodeState
from swarm.decisions import Decision
from swarm.state import State

HEARTBEAT_INTERVAL = 0.5
SUSPICION = 1.5
AGENT_GRACE = 60.0
LEASE = 10.0
LEASE_MARGIN = 2.0


class Attendance:
    """What one leader has heard, on its own monotonic clock. None of it goes through the log."""

    def __init__(self, now: float) -> None:
        self._listening_since = now
        self._turn_before = self._last_turn = now
        self._known_since: dict[str, float] = {}
        self._agents: dict[str, float] = {}
        self._machines: dict[str, float] = {}

    def take_turn(self, now: float) -> None:
        """Called at least every HEARTBEAT_INTERVAL. A longer gap means that the leader itself was stalled."""
        if now - self._last_turn > SUSPICION:
            self._listening_since = now
        self._turn_before, self._last_turn = self._last_turn, now

    def agent_heard(self, node_id: str, now: float) -> None:
        self._agents[node_id] = self._machines[node_id] = now

    def machine_heard(self, node_id: str, now: float) -> None:
        self._machines[node_id] = now

    def is_present(self, node_id: str, now: float) -> bool:
        return node_id in self._agents and now - self._agents[node_id] < SUSPICION

    def agent_silence(self, node_id: str, now: float) -> float:
        return self._silence(self._agents, node_id, now)

    def machine_silence(self, node_id: str, now: float) -> float:
        return self._silence(self._machines, node_id, now)

    def _silence(self, heard: dict[str, float], node_id: str, now: float) -> float:
        known_since = self._known_since.setdefault(node_id, self._turn_before)
        return now - max(self._listening_since, known_since, heard.get(node_id, known_since))


def has_replicas(state: State, node_id: str) -> bool:
    return any(vm.replica and not vm.has_ended for vm in state.vms_on(node_id))


def judge_nodes(state: State, attendance: Attendance, now: float, node_timeout: float) -> Iterator[Decision]:
    for node in state.nodes.values():
        silence = attendance.agent_silence(node.id, now)
        if node.state == "ready":
            if silence >= node_timeout:
                yield Decision(
                    SetNodeState(node_id=node.id, state="down"),
                    f"node {node.name} is down: no heartbeat for {silence:.1f} s",
                )
        elif attendance.is_present(node.id, now) and node.standing != "excluded":
            yield Decision(SetNodeState(node_id=node.id, state="ready"), f"node {node.name} is ready")
        elif has_replicas(state, node.id):
            if attendance.machine_silence(node.id, now) >= node_timeout:
                why = "the machine does not answer"
            elif silence >= node_timeout + AGENT_GRACE:
                why = f"its agent has been away for {silence:.0f} s"
            else:
                if silence >= LEASE and any(
                    vm.is_singleton and not vm.has_ended for vm in state.vms_on(node.id)
                ):
                    yield Decision(
                        AbandonReplicas(node_id=node.id, only_singletons=True),
                        f"replacing the singletons of {node.name}: their leases have run out",
                    )
                continue
            yield Decision(AbandonReplicas(node_id=node.id), f"replacing the replicas of {node.name}: {why}")
