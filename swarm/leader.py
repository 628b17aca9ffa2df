"""While this node leads, it runs the decision functions and writes down what they decide."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from swarm.decisions import Decision
from swarm.decisions.agenda import Agenda
from swarm.decisions.liveness import HEARTBEAT_INTERVAL, SUSPICION, Attendance, has_replicas
from swarm.decisions.voters import next_membership, should_hand_over
from swarm.errors import IgniteError
from swarm.store import Store
from swarm.tasks import first_of

TURN_INTERVAL = 0.25
log = logging.getLogger(__name__)


def _now() -> float:
    return asyncio.get_running_loop().time()


class Leader:
    def __init__(
        self, store: Store, machine_answers: Callable[[str], Awaitable[bool]], node_timeout: float
    ) -> None:
        self._store = store
        self._machine_answers = machine_answers
        self._node_timeout = node_timeout
        self._attendance = Attendance(_now())

    def heard_from(self, node_id: str) -> None:
        if node := self._store.state.nodes.get(node_id):
            silence = self._attendance.agent_silence(node_id, _now())
            self._attendance.agent_heard(node_id, _now())
            if node.state == "down":
                self._store.notify()
            elif silence > 2 * HEARTBEAT_INTERVAL and self._store.raft.status.is_leader:
                log.warning("node %s missed a heartbeat: it was silent for %.1f s", node.name, silence)

    async def run(self) -> None:
        store = self._store
        while True:
            await store.until(lambda: store.raft.status.is_leader and store.state.founded)
            # Silence during the election says nothing about anyone.
            self._attendance = Attendance(_now())
            await first_of(
                self._until_deposed(),
                self._decide(),
                self._keep_voters(),
                self._probe_machines(),
                self._spread_handovers(),
            )

    async def _until_deposed(self) -> None:
        raft, term = self._store.raft, self._store.raft.status.term
        await self._store.until(
            lambda: self._store.raft is not raft or not raft.status.is_leader or raft.status.term != term
        )

    async def _decide(self) -> None:
        store, agenda = self._store, Agenda(self._attendance, self._node_timeout, _now())
        async for _ in store.changes(TURN_INTERVAL):
            now = _now()
            self._attendance.take_turn(now)
            self._attendance.agent_heard(store.node_id, now)
            batch = agenda.next_batch(store.state, store.raft.status.voters, now, time.time())
            accepted = await asyncio.gather(*map(self._carry_out, batch))
            if not all(accepted):
                agenda.start_afresh()
            if batch and not any(accepted):
                await asyncio.sleep(TURN_INTERVAL)  # a refusal is a change too; do not spin on it

    async def _carry_out(self, decision: Decision) -> bool:
        try:
            await self._store.write(decision.command, reason=decision.reason)
        except IgniteError as error:
            log.warning("gave up %s: %s", decision.reason, error)
            return False
        log.info("%s", decision.reason)
        return True

    async def _spread_handovers(self) -> None:
        """Other commits may take a few milliseconds to reach everyone. A paused VM waits for these."""
        store, spread = self._store, self._store.state.handovers
        while True:
            await store.until(lambda: store.state.handovers != spread)  # noqa: B023
            spread = store.state.handovers
            store.raft.spread_commit()

    async def _keep_voters(self) -> None:
        store = self._store
        async for _ in store.changes(TURN_INTERVAL):
            status = store.raft.status
            step = next_membership(
                store.state, store.node_id, status.voters, status.learners, status.caught_up
            )
            try:
                if step:
                    await store.raft.change_members(step.voters, step.learners)
                    log.info("%d voters, %d learners: %s", len(step.voters), len(step.learners), step.reason)
            except IgniteError as error:
                log.debug("cannot change the voters yet: %s", error)
                await asyncio.sleep(TURN_INTERVAL)
            if not step and should_hand_over(store.state, store.node_id, status.voters):
                await store.raft.hand_over()

    async def _probe_machines(self) -> None:
        while True:
            state, now = self._store.state, _now()
            suspects = [
                node_id
                for node_id in state.nodes
                if self._attendance.agent_silence(node_id, now) > SUSPICION and has_replicas(state, node_id)
            ]
            await asyncio.gather(asyncio.sleep(HEARTBEAT_INTERVAL), *map(self._probe, suspects))

    async def _probe(self, node_id: str) -> None:
        if await self._machine_answers(node_id):
            self._attendance.machine_heard(node_id, _now())
