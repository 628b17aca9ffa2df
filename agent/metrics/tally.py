"""Counts what this node has done since its agent started: commits, starts of VMs, and teleports."""

import asyncio
import contextlib
import time

from prometheus_client import CollectorRegistry, Counter, Histogram

from agent.metrics.families import NAMESPACE
from swarm.journal import Change
from swarm.records import Vm
from swarm.store import Store

_QUICK = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)
_SLOW = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)


class Tally:
    def __init__(self, store: Store, registry: CollectorRegistry) -> None:
        def histogram(name: str, meaning: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, meaning, namespace=NAMESPACE, buckets=buckets, registry=registry)

        def by_outcome(name: str, meaning: str, *outcomes: str) -> dict[str, Counter]:
            family = Counter(name, meaning, ["outcome"], namespace=NAMESPACE, registry=registry)
            return {outcome: family.labels(outcome) for outcome in outcomes}

        self._store = store
        self._began = time.time()  # what is older comes from replaying the log
        self._starting: dict[str, float] = {}
        self._counted_moves: set[str] = set()
        store.on_commit = histogram("raft_commit_seconds", "From proposing here to applying.", _QUICK).observe
        self._starts = by_outcome("vm_starts", "VMs that this node was to start.", "started", "failed")
        self._boots = histogram("vm_boot_seconds", "From a VM's placement until its workload runs.", _SLOW)
        self._moves = by_outcome("teleports", "Teleports from this node.", "done", "failed", "cancelled")
        self._pauses = histogram("teleport_pause_seconds", "How long a teleported VM stood still.", _QUICK)
        self._durations = histogram("teleport_seconds", "How long a whole teleport took.", _SLOW)
        self._bytes = Counter("teleport_bytes", "Sent by teleports.", namespace=NAMESPACE, registry=registry)

    async def run(self) -> None:
        journal = self._store.state.journal
        async with contextlib.aclosing(self._store.follow(journal, journal.position)) as batches:
            async for changes in batches:
                if changes is None:
                    self._starting.clear()
                for change in changes or ():
                    if change.table == "vms" and change.time >= self._began:
                        self._note(change)

    def _note(self, change: Change) -> None:
        vm, now = change.after, asyncio.get_running_loop().time()
        if not isinstance(vm, Vm):
            self._starting.pop(change.key, None)
        elif vm.state == "starting" and vm.node_id == self._store.node_id:
            self._starting.setdefault(vm.id, now)
        elif (since := self._starting.pop(vm.id, None)) is not None:
            if vm.state == "failed":
                self._starts["failed"].inc()
            elif vm.state == "running" or (vm.state, vm.desired) == ("exited", "running"):
                self._starts["started"].inc()
                self._boots.observe(now - since)

    def count_moves(self) -> None:
        """A move that is done counts once its figures have followed."""
        past_moves = self._store.state.past_moves
        self._counted_moves &= past_moves.keys()
        for move_id, past in past_moves.items():
            is_ours = past.move.source == self._store.node_id and past.finished >= self._began
            if is_ours and move_id not in self._counted_moves and (past.figures or past.outcome != "done"):
                self._counted_moves.add(move_id)
                self._moves[past.outcome].inc()
                if past.figures:
                    self._pauses.observe(past.figures.downtime_ms / 1000)
                    self._durations.observe(past.figures.total_ms / 1000)
                    self._bytes.inc(past.figures.bytes)
