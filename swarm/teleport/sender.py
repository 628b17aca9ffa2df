"""The source's side of a move."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Protocol

from swarm.commands.moves import AbortMove, BeginMove, CommitMove
from swarm.errors import IgniteError, Unavailable
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.records import Move, Vm
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.compatibility import Platform
from swarm.teleport.messages import Accept, AllSent, Committed, LogPart, Offer, Ready, Resumed
from swarm.teleport.ownership import fail_if_called_off, force_decision, why_called_off
from swarm.teleport.progress import DiskCopy, Moved, Phase, Progress, Round

COPY_TIMEOUT = 3600
# The guest is paused while the source waits for `Ready`.
READY_TIMEOUT = 5
RESUME_TIMEOUT = 30


class Departing(Protocol):
    """The running copy."""

    @property
    def platform(self) -> Platform: ...

    @property
    def paused_at(self) -> float: ...

    def mirror_disk(self, connection: socket.socket) -> AsyncGenerator[DiskCopy, None]:
        """Ends when the two disks are alike; they stay so."""

    def send_memory(self, connection: socket.socket) -> AsyncGenerator[Round, None]:
        """Ends with the guest paused and everything sent."""

    async def read_log(self, cursor: int) -> tuple[int, bytes]: ...

    async def stay(self) -> None:
        """Stops copying, and resumes the guest if it is paused."""


class Route(Protocol):
    """The way to the destination."""

    async def open_link(self) -> Link: ...

    async def connect(self, port: int) -> socket.socket: ...


class Sender:
    def __init__(
        self,
        store: Store,
        vm: Vm,
        destination: str,
        copy: Departing,
        route: Route,
        report: Callable[[Progress], None],
    ) -> None:
        self.move = Move(id=os.urandom(16).hex(), destination=destination)
        self._store = store
        self._vm = vm
        self._copy = copy
        self._route = route
        self._report = report
        self._log_cursor = 0
        self._disk_bytes = 0
        self._last_round: Round | None = None

    async def run(self) -> Moved:
        began = time.monotonic()
        await self._store.write(BeginMove(vm_id=self._vm.id, epoch=self._vm.epoch, move=self.move))
        with contextlib.ExitStack() as connections:
            try:
                link = connections.enter_context(await self._route.open_link())
                await self._before_deadline(self._copy_everything(link, connections))
            except BaseException as error:
                # No commit has been proposed, so the guest may resume whether or not there is quorum.
                await self._copy.stay()
                connections.close()
                if isinstance(error, IgniteError):
                    with contextlib.suppress(Unavailable):
                        await self._store.write(AbortMove(vm_id=self._vm.id, move_id=self.move.id))
                raise
            await self._commit()
            await self._await_resume(link)
        return self._result(began, time.monotonic())

    async def _before_deadline(self, work: Awaitable[None]) -> None:
        async def bounded() -> None:
            try:
                async with asyncio.timeout(COPY_TIMEOUT):
                    await work
            except TimeoutError:
                raise Unavailable(f"the copy did not converge within {COPY_TIMEOUT} s") from None

        await first_of(fail_if_called_off(self._store, self._vm, self.move.id), bounded())

    async def _copy_everything(self, link: Link, connections: contextlib.ExitStack) -> None:
        self._report(Phase("offer"))
        await link.send(Offer(self._vm.id, self.move.id, self._store.state.version, self._copy.platform))
        accept = await link.expect(Accept)
        ready = asyncio.create_task(link.expect(Ready))

        async def fail_with_destination() -> None:
            await asyncio.shield(ready)
            await asyncio.Future()

        try:
            await first_of(fail_with_destination(), self._stream(link, accept, connections))
            async with asyncio.timeout(READY_TIMEOUT):
                await ready
        except TimeoutError:
            raise Unavailable(f"the destination did not load the VM within {READY_TIMEOUT} s") from None
        finally:
            ready.cancel()
            await asyncio.gather(ready, return_exceptions=True)

    async def _stream(self, link: Link, accept: Accept, connections: contextlib.ExitStack) -> None:
        self._report(Phase("disk"))
        disk = connections.enter_context(await self._route.connect(accept.disk_port))
        async with contextlib.aclosing(self._copy.mirror_disk(disk)) as steps:
            async for step in steps:
                self._disk_bytes = step.copied_bytes
                self._report(step)
        await self._send_log(link)
        self._report(Phase("memory"))
        memory = connections.enter_context(await self._route.connect(accept.memory_port))
        async with contextlib.aclosing(self._copy.send_memory(memory)) as rounds:
            async for self._last_round in rounds:
                self._report(self._last_round)
        # The guest forgets only output that is in our log, so this tail and its own buffer leave no gap.
        await self._send_log(link)
        await link.send(AllSent())

    async def _send_log(self, link: Link) -> None:
        while True:
            cursor, records = await self._copy.read_log(self._log_cursor)
            if not records:
                return
            await link.send(LogPart(cursor, records))
            self._log_cursor = cursor + len(records)

    async def _commit(self) -> None:
        """From here on only the log says which copy runs."""
        self._report(Phase("commit"))
        try:
            await self._store.write(CommitMove(vm_id=self._vm.id, move_id=self.move.id))
        except IgniteError:
            await force_decision(self._store, self._vm.id, self.move.id)
        now = self._store.state.vms.get(self._vm.id)
        if now is not None and now.epoch > self._vm.epoch:
            return
        if now is not None and not now.has_ended:
            await self._copy.stay()
        raise why_called_off(self._store, self._vm)

    async def _await_resume(self, link: Link) -> None:
        try:
            await link.send(Committed())
            await link.expect(Resumed, RESUME_TIMEOUT)
        except BrokenStream as error:
            raise Unavailable(
                f"{self._vm.name} now belongs to {self._store.state.node_name(self.move.destination)}, "
                f"which has not confirmed that it runs ({error}); see `ign ps`"
            ) from None

    def _result(self, began: float, resumed: float) -> Moved:
        assert self._last_round
        state = self._store.state
        return Moved(
            vm=self._vm.name,
            source=state.node_name(self._vm.node_id),
            destination=state.node_name(self.move.destination),
            rounds=self._last_round.round,
            bytes=self._last_round.sent_bytes + self._disk_bytes,
            total_ms=round((resumed - began) * 1000, 1),
            downtime_ms=round((resumed - self._copy.paused_at) * 1000, 1),
        )
