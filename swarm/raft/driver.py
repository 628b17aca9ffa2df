"""Runs the core on an event loop, with a real disk, real links and real time."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Set
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from swarm.errors import IgniteError, Unavailable
from swarm.host.sockets import TunnelAddress
from swarm.raft.contract import NoQuorum, StateMachine, Status, Tuning
from swarm.raft.core import Core
from swarm.raft.links import Links
from swarm.raft.messages import Envelope, ProtocolViolation
from swarm.raft.records import Membership, Record
from swarm.raft.requests import Done
from swarm.raft.store import Store

logger = logging.getLogger(__name__)

_DEFAULT_TUNING = Tuning()
_DISK_TIMEOUT = 30


class Raft:
    """One member of a cluster. Make one with `open`."""

    def __init__(self, node_id: str, core: Core, store: Store) -> None:
        self._node_id = node_id
        self._core = core
        self._store = store
        self._loop = asyncio.get_running_loop()
        # A thread of its own: in a shared pool, commits would queue behind other work.
        self._disk = ThreadPoolExecutor(1, thread_name_prefix="raft-disk")
        self._disk_failed = False
        self._links = Links(node_id, self._link_changed, self._receive)
        self._status = core.status
        self._status_changed = asyncio.Event()
        self._on_change: Callable[[], None] = lambda: None
        self._on_failure: Callable[[Exception], None] = lambda _error: None
        self._step_is_queued = False
        self._timer: asyncio.TimerHandle | None = None
        self._stopped: IgniteError | None = None
        self._closing: asyncio.Future[None] | None = None

    @classmethod
    async def open(
        cls,
        node_id: str,
        directory: Path,
        machine: StateMachine,
        *,
        bootstrap: bool,
        on_change: Callable[[], None],
        on_failure: Callable[[Exception], None],
        tuning: Tuning = _DEFAULT_TUNING,
    ) -> "Raft":
        """On return all that is known to be committed is applied, and a sole voter leads.

        With `bootstrap`, a new store starts as the sole voter; without, it waits to be added as a learner.
        `on_change` follows applied entries and changes of status. `on_failure` means that this node has
        stopped taking part, as when its disk is full. Neither is called before this returns.
        """
        store = await asyncio.to_thread(Store, directory)
        try:
            stored = await asyncio.to_thread(store.load, node_id if bootstrap else None)
            core = Core(node_id, stored, machine, asyncio.get_running_loop().time, Random(), tuning)
        except Exception:
            store.close()
            raise
        raft = cls(node_id, core, store)
        try:
            raft._step()
            if raft.status.voters == {node_id}:
                await raft.barrier(_DISK_TIMEOUT)
            raft._check_running()
        except BaseException:
            await raft.close()
            raise
        raft._on_change, raft._on_failure = on_change, on_failure
        return raft

    @property
    def status(self) -> Status:
        return self._status

    def lags(self) -> dict[str, int]:
        """On the leader, how many of its entries each other member is not known to have."""
        return self._core.lags()

    async def connect(self, tunnel: TunnelAddress, port: int) -> None:
        """Starts to listen and dial; all members use the same port. Call again if the tunnel is remade."""
        self._check_running()
        await self._links.listen(tunnel, port)
        if self._stopped is not None:
            await self._links.close()
        self._check_running()

    def set_peers(self, addresses: Mapping[str, str]) -> None:
        """Maps node ids to tunnel addresses. Connections from any other address are dropped."""
        self._links.set_addresses(addresses)

    async def propose(self, command: bytes, timeout: float = 5) -> bytes:
        """Returns the command's result once a majority has it on disk and this node has applied it."""
        return await self._request(functools.partial(self._core.requests.propose, command), timeout)

    async def barrier(self, timeout: float = 2) -> None:
        """On return, the local machine holds every write acknowledged anywhere before the call."""
        await self._request(self._core.requests.read, timeout)

    def spread_commit(self) -> None:
        """On the leader: tells every member now how far the log is committed, and not in a moment."""
        self._core.spread_commit()
        self._queue_step()

    async def change_members(self, voters: Set[str], learners: Set[str], timeout: float = 5) -> None:
        """For the leader only. One voter may differ, and any number of learners."""
        wanted = Membership(frozenset(voters), frozenset(learners) - frozenset(voters))
        await self._request(functools.partial(self._core.change_members, wanted), timeout)

    async def hand_over(self, timeout: float = 2) -> None:
        """Passes the leadership to a voter that has caught up, if any. `status` tells the outcome."""
        if self._stopped is not None or not self._core.hand_over():
            return
        self._queue_step()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._stopped is None and self._status.leader in (None, self._node_id):
                    self._status_changed.clear()
                    await self._status_changed.wait()

    async def close(self) -> None:
        if self._closing is None:
            last = self._core.final_write() if self._stopped is None else None
            self._stop(Unavailable("this node is shutting down; try another"))
            self._closing = self._loop.run_in_executor(self._disk, self._close_store, last)
            self._disk.shutdown(wait=False)
        await self._links.close()
        await asyncio.wait([self._closing], timeout=_DISK_TIMEOUT)

    def _close_store(self, last: Record | None) -> None:
        with contextlib.closing(self._store):
            if last is not None and not self._disk_failed:
                try:
                    self._store.write(last)
                except IgniteError as error:
                    logger.warning("%s", error)  # nothing in this write was acknowledged

    async def _request(self, begin: Callable[[Done], int], timeout: float) -> bytes:
        self._check_running()
        future: asyncio.Future[bytes | IgniteError | None] = self._loop.create_future()

        def settle(outcome: bytes | IgniteError | None) -> None:
            if not future.done():
                future.set_result(outcome)

        ticket = begin(settle)
        self._queue_step()
        timer = self._loop.call_later(timeout, settle, None)
        try:
            outcome = await future
        finally:
            timer.cancel()
            self._core.requests.cancel(ticket)
        if outcome is None:
            raise self._no_quorum(timeout)
        if isinstance(outcome, IgniteError):
            raise type(outcome)(*outcome.args)  # a copy, as many requests may share the error
        return outcome

    def _no_quorum(self, timeout: float) -> NoQuorum:
        missing = sorted(self._status.voters - self._status.reachable)
        remedy = f"bring back {', '.join(missing)}" if missing else "check the other nodes, and try again"
        return NoQuorum(f"no majority of the voters answered within {timeout:g} s; {remedy}")

    def _check_running(self) -> None:
        if self._stopped is not None:
            raise type(self._stopped)(*self._stopped.args)

    def _link_changed(self, peer: str, up: bool) -> None:
        self._report(self._core.set_link, peer, up)

    def _receive(self, peer: str, envelope: Envelope) -> None:
        self._report(self._core.receive, peer, envelope)

    def _report(self, event: Callable[..., None], *arguments: object) -> None:
        if self._stopped is None:
            self._queue_step()
            try:
                event(*arguments)
            except ProtocolViolation:
                raise
            except Exception as error:
                self._fail(error)

    def _queue_step(self) -> None:
        """All that happens in one turn of the loop shares a step, and so a write and a packet."""
        if not self._step_is_queued:
            self._step_is_queued = True
            self._loop.call_soon(self._step)

    def _step(self) -> None:
        self._step_is_queued = False
        if self._stopped is not None:
            return
        try:
            effects = self._core.step()
        except Exception as error:
            self._fail(error)
            return
        for peer, envelopes in effects.messages.items():
            self._links.send(peer, envelopes)
        if effects.write is not None:
            self._disk.submit(self._write, effects.write)
        if effects.serialize is not None:
            self._loop.run_in_executor(None, effects.serialize).add_done_callback(self._serialized)
        self._links.dial(self._core.peers_to_dial)
        self._wake_in(effects.wake_in)
        self._publish(self._core.status)

    def _wake_in(self, seconds: float) -> None:
        """An early step does no harm, so the timer is only ever moved forward."""
        when = self._loop.time() + seconds
        if self._timer is None or when < self._timer.when() - 0.001:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._loop.call_at(when, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._queue_step()

    def _write(self, record: Record) -> None:
        """Runs on the disk's thread."""
        try:
            self._store.write(record)
        except Exception as error:
            # Never retried: after a failed sync, the kernel may have dropped the data it was given.
            self._disk_failed = True
            self._loop.call_soon_threadsafe(self._fail, error)
        else:
            self._loop.call_soon_threadsafe(self._written)

    def _written(self) -> None:
        self._core.write_finished()
        self._step()

    def _serialized(self, future: asyncio.Future[bytes]) -> None:
        self._report(lambda: self._core.snapshot_finished(future.result()))

    def _publish(self, status: Status) -> None:
        if status == self._status:
            return
        if status.leader != self._status.leader:
            logger.info("the leader in term %d is %s", status.term, status.leader or "not known")
        self._status = status
        self._status_changed.set()
        try:
            self._on_change()
        except Exception:
            logger.exception("a change could not be handled")

    def _fail(self, error: Exception) -> None:
        if self._stopped is not None:
            return
        if isinstance(error, IgniteError):
            logger.error("this node stops taking part: %s", error)
            self._stop(error)
        else:
            logger.error("this node stops taking part", exc_info=error)
            self._stop(IgniteError(f"this node has stopped taking part ({error!r}); restart its agent"))
        self._on_failure(error)

    def _stop(self, reason: IgniteError) -> None:
        self._stopped = self._stopped or reason
        if self._timer is not None:
            self._timer.cancel()
        self._links.disconnect()
        self._core.requests.fail_all(self._stopped)
        last, alone = self._status, frozenset([self._node_id])
        self._status = Status(
            None, last.term, last.voters, last.learners, last.applied, False, frozenset(), alone
        )
        self._status_changed.set()
