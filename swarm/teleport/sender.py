"""The source's side of a move."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import Protocol

from swarm.commands.moves import AbortMove, ClaimMove, CommitMove, FinishMove
from swarm.errors import IgniteError, Unavailable
from swarm.link import Link
from swarm.overlay.conntrack import Flow
from swarm.records import MoveFigures, MoveLimits, Platform, Vm
from swarm.store import Store
from swarm.tasks import cancel, first_of
from swarm.teleport.messages import (
    QUIET_SECONDS,
    Accept,
    AllSent,
    Frames,
    LogPart,
    Offer,
    Ready,
    Resumed,
    Translations,
)
from swarm.teleport.ownership import called_off, fail_if_called_off, fate_of_copy, stage_of
from swarm.teleport.progress import DiskCopy, Phase, Progress, Round

# The guest is paused while the source waits for `Ready`.
READY_TIMEOUT = 5
# The destination's word that it has resumed may trail its entry in the log by this much.
RESUMED_LAG = 1
_FLOWS_PER_MESSAGE = 4096


class Departing(Protocol):
    """The running copy."""

    @property
    def platform(self) -> Platform: ...

    @property
    def paused_at(self) -> float:
        """By the event loop's clock."""

    @property
    def log_end(self) -> int: ...

    def mirror_disk(
        self, connections: Sequence[socket.socket], limits: MoveLimits
    ) -> AsyncGenerator[DiskCopy, None]:
        """Takes a connection for its disk and for each volume. Ends when the copies are alike, for good."""

    def send_memory(self, connection: socket.socket, limits: MoveLimits) -> AsyncGenerator[Round, None]:
        """Ends with the guest paused and everything sent."""

    def missed_frames(self) -> AsyncGenerator[list[tuple[int, bytes]], None]:
        """What arrives for each of the guest's network cards once it is paused."""

    async def translations(self) -> list[Flow]:
        """Those that the guest takes along. Returns once it is paused."""

    async def read_log(self, cursor: int) -> tuple[int, bytes]: ...

    async def stay(self) -> None:
        """Stops copying, and resumes the guest if it is paused."""


class Route(Protocol):
    """The way to the destination."""

    async def open_link(self) -> Link: ...

    async def connect(self, port: int) -> socket.socket: ...


class Sender:
    """For a VM whose move has been admitted."""

    def __init__(
        self, store: Store, vm: Vm, copy: Departing, route: Route, report: Callable[[Progress], None]
    ) -> None:
        assert vm.move
        self._move = vm.move
        self._store = store
        self._vm = vm
        self._copy = copy
        self._route = route
        self._report = report
        self._log_cursor = 0
        self._disk_bytes = 0
        self._last_round: Round | None = None
        self._resumed_at: float | None = None

    async def run(self) -> None:
        """Returns when the VM runs on the destination. After an error it runs here, unless it has ended."""
        began = asyncio.get_running_loop().time()
        await self._store.write(ClaimMove(vm_id=self._vm.id, move_id=self._move.id))
        async with contextlib.AsyncExitStack() as connections:
            link = await self._copy_or_stay(connections)
            await self._hand_over(link)
            figures = self._figures(began)
            await self._store.insist(FinishMove(vm_id=self._vm.id, move_id=self._move.id, figures=figures))
        await asyncio.sleep(QUIET_SECONDS)

    async def _abort(self, reason: str) -> None:
        await self._store.insist(AbortMove(vm_id=self._vm.id, move_id=self._move.id, reason=reason))

    async def _copy_or_stay(self, connections: contextlib.AsyncExitStack) -> Link:
        timeout = self._move.limits.timeout
        try:
            try:
                async with asyncio.timeout(timeout):
                    link = connections.enter_context(await self._route.open_link())
                    await first_of(
                        fail_if_called_off(self._store, self._vm, self._move.id),
                        self._transfer(link, connections),
                    )
            except TimeoutError:
                raise Unavailable(
                    f"the copy did not finish within {timeout:g} s; "
                    "raise --timeout, --bandwidth or --max-downtime"
                ) from None
        except BaseException as error:
            # No commit has been proposed, so the guest may resume whether or not there is quorum.
            staying = asyncio.create_task(self._copy.stay())
            try:
                if isinstance(error, IgniteError):
                    await self._abort(str(error))
            finally:
                await staying
            raise
        return link

    async def _transfer(self, link: Link, connections: contextlib.AsyncExitStack) -> None:
        self._report(Phase("offer"))
        await link.send(Offer(self._vm.id, self._move.id, self._store.state.version, self._copy.platform))
        accept = await link.expect(Accept)
        # Read all along, since the destination's failure comes the same way.
        ready = asyncio.create_task(link.expect(Ready))

        async def fail_with_destination() -> None:
            await asyncio.shield(ready)
            await asyncio.Future()

        try:
            await first_of(fail_with_destination(), self._stream(link, accept, connections))
            if not (await asyncio.wait([ready], timeout=READY_TIMEOUT))[0]:
                raise Unavailable(
                    f"the destination did not load the VM within {READY_TIMEOUT} s; see its log"
                )
            ready.result()
        finally:
            await cancel(ready)

    async def _stream(self, link: Link, accept: Accept, connections: contextlib.AsyncExitStack) -> None:
        self._report(Phase("disk"))
        disks = [
            connections.enter_context(await self._route.connect(accept.disk_port))
            for _ in range(1 + len(self._vm.volumes))
        ]
        async with contextlib.aclosing(self._copy.mirror_disk(disks, self._move.limits)) as steps:
            async for step in steps:
                self._disk_bytes = step.copied_bytes
                self._report(step)
        await self._send_log(link)
        self._report(Phase("memory"))
        memory = connections.enter_context(await self._route.connect(accept.memory_port))
        connections.push_async_callback(cancel, asyncio.create_task(self._relay_frames(link)))
        carrying = asyncio.create_task(self._send_translations(link))
        connections.push_async_callback(cancel, carrying)
        async with contextlib.aclosing(self._copy.send_memory(memory, self._move.limits)) as rounds:
            async for self._last_round in rounds:
                self._report(self._last_round)
                await self._send_log(link)
        # The guest forgets only output that is in our log, so this tail and its own buffer leave no gap.
        await self._send_log(link)
        await carrying
        await link.send(AllSent())

    async def _send_translations(self, link: Link) -> None:
        flows = await self._copy.translations()
        for start in range(0, len(flows), _FLOWS_PER_MESSAGE):
            await link.send(Translations(flows[start : start + _FLOWS_PER_MESSAGE]))

    async def _send_log(self, link: Link) -> None:
        """Catches up with where the log ends now; a chatty guest could keep it growing for ever."""
        end = self._copy.log_end
        while self._log_cursor < end:
            cursor, records = await self._copy.read_log(self._log_cursor)
            if not records:
                return
            await link.send(LogPart(cursor, records))
            self._log_cursor = cursor + len(records)

    async def _relay_frames(self, link: Link) -> None:
        """Without this, a packet that falls into the pause costs its sender TCP's 200 ms timeout."""
        async with contextlib.aclosing(self._copy.missed_frames()) as batches:
            async for batch in batches:
                await link.send(Frames(batch))

    async def _hand_over(self, link: Link) -> None:
        """From here on only the log says which copy runs."""
        store, vm, move = self._store, self._vm, self._move
        self._report(Phase("commit"))
        hearing = asyncio.create_task(self._hear_resumed(link))

        async def until_resumed() -> None:
            await asyncio.wait([hearing])
            if self._resumed_at is None:
                await asyncio.Future()  # the link broke, which says nothing

        try:
            try:
                await store.write(CommitMove(vm_id=vm.id, move_id=move.id))
            except IgniteError:
                await self._abort("there was no quorum for the commit")
            await first_of(
                store.until(lambda: stage_of(store.state, vm.id, move.id) is None), until_resumed()
            )
            if fate_of_copy(store.state, store.node_id, vm.id, vm.epoch) == "run":
                await self._copy.stay()
                raise called_off(store.state, move.id)
            await asyncio.wait([hearing], timeout=RESUMED_LAG)
        finally:
            await cancel(hearing)

    async def _hear_resumed(self, link: Link) -> None:
        with contextlib.suppress(IgniteError):
            await link.expect(Resumed)
            self._resumed_at = asyncio.get_running_loop().time()

    def _figures(self, began: float) -> MoveFigures | None:
        if self._resumed_at is None or self._last_round is None:
            return None
        return MoveFigures(
            rounds=self._last_round.round,
            bytes=self._last_round.sent_bytes + self._disk_bytes,
            total_ms=round((self._resumed_at - began) * 1000, 1),
            downtime_ms=round((self._resumed_at - self._copy.paused_at) * 1000, 1),
        )
