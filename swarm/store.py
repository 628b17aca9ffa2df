"""The replicated state as one node uses it: read it, change it, wait for it."""

import asyncio
import contextlib
import hashlib
import itertools
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from swarm.commands import AnyCommand
from swarm.errors import UNCERTAIN, Conflict, HostError, NotFound, Unavailable
from swarm.journal import Change, Journal
from swarm.levels import check_all_can_apply
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.raft import NoQuorum, Raft
from swarm.state import State
from swarm.tasks import Beacon

T = TypeVar("T")

_RETRY_PAUSE = 0.2
# After a pass over the state, a follower of changes rests for this many times the CPU that it used.
_REST_FACTOR = 4
_CHORES_REST = 0.05


def step_id(request_id: bytes, step: str) -> bytes:
    """For a further command that one request needs."""
    return hashlib.sha256(request_id + step.encode()).digest()[:16]


async def _assume_so(_node_id: str) -> bool:
    return True


class Store:
    raft: Raft

    def __init__(self) -> None:
        self._machine = ClusterMachine()
        self._changed = Beacon()
        self.node_id = ""
        self.agent_answers: Callable[[str], Awaitable[bool]] = _assume_so
        self.on_commit: Callable[[float], None] = lambda _seconds: None
        self._has_caught_up = False
        self.closed_to_writes = ""
        self.out_of_order = ""  # why this node takes no part in Raft

    async def open(self, node_id: str, directory: Path, *, bootstrap: bool) -> None:
        """Opens a log, in place of the one that is open."""
        machine = ClusterMachine()
        raft = await Raft.open(
            node_id,
            directory,
            machine,
            bootstrap=bootstrap,
            on_change=self.notify,
            on_failure=self.fail,
        )
        previous = self.raft if self.node_id else None
        self.node_id, self.raft, self._machine, self._has_caught_up = node_id, raft, machine, False
        self.out_of_order = ""
        self.notify()
        if previous:
            await previous.close()

    def fail(self, error: Exception) -> None:
        self.out_of_order, self._has_caught_up = f"this node cannot write its Raft log: {error}", False
        self.notify()

    async def close(self) -> None:
        if self.node_id:
            await self.raft.hand_over()
            await self.raft.close()

    @property
    def state(self) -> State:
        return self._machine.state

    @property
    def is_synced(self) -> bool:
        """What is on disk at start may be old. Nothing is started or destroyed on its word alone."""
        return self._has_caught_up and self.state.founded is not None

    def notify(self) -> None:
        """Makes everyone who waits look again."""
        self._changed.flash()

    async def until(self, condition: Callable[[], object]) -> None:
        await self._changed.until(condition)

    async def until_or_timeout(self, condition: Callable[[], object], timeout: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self.until(condition)
        return bool(condition())

    async def changes(self, at_least_every: float, *, hurried: bool = True) -> AsyncIterator[None]:
        """Yields at once, then after each burst of changes. Chores, for which nobody waits, need no hurry."""
        while True:
            changed, before = self._changed.next_flash(), time.thread_time()
            yield
            rest = max((time.thread_time() - before) * _REST_FACTOR, 0 if hurried else _CHORES_REST)
            await asyncio.sleep(min(at_least_every, rest))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(at_least_every):
                    await changed.wait()

    async def follow(self, journal: Journal, position: int) -> AsyncGenerator[list[Change] | None, None]:
        """Changes from `position` on, as they come. None stands for some that were missed."""
        while True:
            await self.until(lambda: self.state.journal is not journal or journal.position > position)  # noqa: B023
            changes = journal.since(position) if self.state.journal is journal else None
            journal = self.state.journal
            position = journal.position
            yield changes

    def has_applied(self, request_id: bytes) -> bool:
        return self._machine.outcome_of(request_id) == b""

    async def write(self, command: AnyCommand, request_id: bytes | None = None, *, reason: str = "") -> None:
        """Returns once a majority has the command on disk and this node has applied it.

        After `Unavailable` it may still take effect. Repeating it under the same id is safe.
        """
        if self.closed_to_writes:
            raise Unavailable(self.closed_to_writes)
        check_all_can_apply(self.state, command)
        entry = Entry(request_id or os.urandom(16), time.time(), self.state.version, command, reason)
        now = asyncio.get_running_loop().time
        began = now()
        async with self._explained(UNCERTAIN):
            outcome = await self.raft.propose(encode_entry(entry))
        self.on_commit(now() - began)
        raise_if_refused(outcome)

    async def insist(self, command: AnyCommand) -> None:
        """Writes what must be said eventually, however long quorum is away. Cancel it to give up."""
        request_id = os.urandom(16)
        while True:
            try:
                return await self.write(command, request_id)
            except Unavailable:
                await asyncio.sleep(_RETRY_PAUSE)

    async def refresh(self, timeout: float = 5) -> None:
        """On return the state holds every write that was acknowledged, on any node, before the call."""
        raft = self.raft
        async with self._explained():
            await raft.barrier(timeout)
        if raft is self.raft and not self._has_caught_up:
            self._has_caught_up = True
            self.notify()

    async def look_up(self, question: Callable[[State], T]) -> T:
        """Refreshes only before it gives a refusal: another node may just have added what is missing."""
        try:
            return question(self.state)
        except (NotFound, Conflict):
            await self.refresh()
            return question(self.state)

    async def keep_synced(self) -> None:
        while True:
            await self.until(lambda: not self._has_caught_up)
            try:
                await self.refresh()
            except Unavailable:
                await asyncio.sleep(_RETRY_PAUSE)

    @contextlib.asynccontextmanager
    async def _explained(self, caveat: str = "") -> AsyncIterator[None]:
        if self.out_of_order:
            raise Unavailable(self.out_of_order)
        try:
            yield
        except NoQuorum:
            raise Unavailable(await self._explain_no_quorum() + (caveat and f" ({caveat})")) from None
        except HostError as error:
            raise Unavailable(self.out_of_order or str(error)) from None

    async def _explain_no_quorum(self) -> str:
        status = self.raft.status
        if not status.voters:
            return "this node has not heard from its swarm yet; check that UDP passes between the nodes"
        # A link outlasts a dead machine by a few seconds, and a frozen agent for good.
        linked = sorted(status.voters & status.reachable - {self.node_id})
        answers = await asyncio.gather(*map(self.agent_answers, linked))
        present = {self.node_id, *itertools.compress(linked, answers)}
        missing = sorted(map(self.state.node_name, status.voters - present))
        if not missing:
            return "no quorum, though all voters answer; try again, and see their logs for a slow disk"
        return (
            f"no quorum: {len(status.voters) // 2 + 1} of {len(status.voters)} voters are needed, "
            f"and this node cannot reach {', '.join(missing)}; bring them back, "
            "or if they are gone for good, run `ign swarm recover` on one survivor"
        )
