"""The replicated state as one node uses it: read it, change it, wait for it."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from swarm.commands import AnyCommand
from swarm.errors import Conflict, Unavailable
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.raft import NoQuorum, Raft
from swarm.state import State

_RETRY_PAUSE = 0.2
# After a pass over the state, a follower of changes rests for this many times the CPU that it used.
_REST_FACTOR = 4


class Store:
    raft: Raft

    def __init__(self, on_failure: Callable[[Exception], None]) -> None:
        self._on_failure = on_failure
        self._machine = ClusterMachine()
        self._changed = asyncio.Event()
        self.node_id = ""
        # What is on disk at start may be old. Nothing is started or destroyed on its word alone.
        self.is_synced = False
        self.closed_to_writes = ""

    async def open(self, node_id: str, directory: Path, *, bootstrap: bool) -> None:
        """Opens a log, in place of the one that is open."""
        machine = ClusterMachine()
        raft = await Raft.open(
            node_id,
            directory,
            machine,
            bootstrap=bootstrap,
            on_change=self.notify,
            on_failure=self._on_failure,
        )
        previous = self.raft if self.node_id else None
        self.node_id, self.raft, self._machine, self.is_synced = node_id, raft, machine, False
        self.notify()
        if previous:
            await previous.close()

    async def close(self) -> None:
        if self.node_id:
            await self.raft.hand_over()
            await self.raft.close()

    @property
    def state(self) -> State:
        return self._machine.state

    def notify(self) -> None:
        """Makes everyone who waits look again."""
        self._changed.set()
        self._changed = asyncio.Event()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._changed.wait()

    async def until_or_timeout(self, condition: Callable[[], object], timeout: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self.until(condition)
        return bool(condition())

    async def changes(self, at_least_every: float) -> AsyncIterator[None]:
        """Yields at once, then after each burst of changes."""
        while True:
            changed, before = self._changed, time.thread_time()
            yield
            await asyncio.sleep(min(at_least_every, (time.thread_time() - before) * _REST_FACTOR))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(at_least_every):
                    await changed.wait()

    def has_applied(self, request_id: bytes) -> bool:
        return self._machine.outcome_of(request_id) == b""

    async def write(self, command: AnyCommand, request_id: bytes | None = None) -> None:
        """Returns once a majority has the command on disk and this node has applied it.

        After `Unavailable` it may still take effect. Repeating it under the same id is safe.
        """
        if self.closed_to_writes:
            raise Conflict(self.closed_to_writes)
        entry = Entry(request_id or os.urandom(16), time.time(), self.state.version, command)
        try:
            outcome = await self.raft.propose(encode_entry(entry))
        except NoQuorum:
            raise Unavailable(self._explain_no_quorum()) from None
        raise_if_refused(outcome)

    async def insist(self, command: AnyCommand) -> None:
        """Writes what must be said eventually, however long quorum is away. Cancel it to give up."""
        request_id = os.urandom(16)
        while True:
            try:
                return await self.write(command, request_id)
            except Unavailable:
                await asyncio.sleep(_RETRY_PAUSE)

    async def refresh(self, timeout: float = 2) -> None:
        """On return the state holds every write that was acknowledged, on any node, before the call."""
        raft = self.raft
        try:
            await raft.barrier(timeout)
        except NoQuorum:
            raise Unavailable(self._explain_no_quorum()) from None
        if raft is self.raft and not self.is_synced:
            self.is_synced = True
            self.notify()

    async def keep_synced(self) -> None:
        while True:
            await self.until(lambda: not self.is_synced)
            try:
                await self.refresh()
            except Unavailable:
                await asyncio.sleep(_RETRY_PAUSE)

    def _explain_no_quorum(self) -> str:
        status = self.raft.status
        missing = sorted(self.state.node_name(node_id) for node_id in status.voters - status.reachable)
        if not missing:
            return "the swarm has no leader at the moment; try again"
        return (
            f"no quorum: {len(status.voters) // 2 + 1} of {len(status.voters)} voters are needed, "
            f"and this node cannot reach {', '.join(missing)}; bring them back"
        )
