"""The destination's side of a move."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Protocol

from swarm.commands.moves import AbortMove, FinishMove, ReturnVm
from swarm.errors import Conflict, IgniteError, NotFound, Unavailable
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.overlay.conntrack import Flow
from swarm.platforms import first_mismatch
from swarm.records import Platform, Vm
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

OFFER_TIMEOUT = 10
# How long the source may go on passing frames after the VM has resumed.
LINGER = 2


class Arriving(Protocol):
    """The copy that is being filled. It stays paused until `resume`."""

    @property
    def has_never_run(self) -> bool:
        """True only if that is certain, also after the agent has restarted."""

    async def prepare(self) -> None:
        """Fetches the image and starts an empty VMM."""

    async def accept_disk(self, listener: socket.socket) -> None: ...

    async def load_memory(self, listener: socket.socket) -> None:
        """Returns once the whole state is loaded."""

    async def append_log(self, cursor: int, records: bytes) -> None: ...

    async def take_over(self, flows: list[Flow]) -> None: ...

    def deliver(self, frames: list[tuple[int, bytes]]) -> None: ...

    async def resume(self) -> None:
        """Harmless if it runs already."""

    async def destroy(self) -> None: ...


async def start_arrived_copy(store: Store, vm_id: str, move_id: str, copy: Arriving) -> bool:
    """For a committed move. Returns False if the copy was dead, and the VM has gone back to the source."""
    try:
        await copy.resume()
    except IgniteError as error:
        if copy.has_never_run:
            await copy.destroy()
            with contextlib.suppress(Conflict, NotFound):
                reason = f"the destination's copy died before it ran: {error}"
                await store.insist(ReturnVm(vm_id=vm_id, move_id=move_id, reason=reason))
            return False
    return True


class Receiver:
    def __init__(self, store: Store, link: Link, listen: Callable[[], socket.socket]) -> None:
        self._store = store
        self._link = link
        self._listen = listen
        self._all_sent = asyncio.Event()

    async def hear_offer(self, own: Platform) -> tuple[Vm, Platform]:
        """Checks everything that can be checked before anything is made. Returns the VM and its platform."""
        offer = await self._link.expect(Offer, OFFER_TIMEOUT)
        store = self._store
        name = store.state.node_name(store.node_id)
        if not await store.until_or_timeout(
            lambda: store.is_synced and store.state.version >= offer.state_version, OFFER_TIMEOUT
        ):
            raise Unavailable(f"{name} is still catching up with the swarm; try again")
        vm = store.state.vms.get(offer.vm_id)
        if not (vm and vm.move and (vm.move.id, vm.move.destination) == (offer.move_id, store.node_id)):
            raise called_off(store.state, offer.move_id)
        if mismatch := first_mismatch(offer.platform, own, name):
            raise Conflict(mismatch)
        return vm, offer.platform

    async def receive(self, vm: Vm, copy: Arriving, on_resumed: Callable[[], None]) -> None:
        """However this ends, `fate_of_copy` then says what is to become of the copy."""
        assert vm.move
        store, move_id = self._store, vm.move.id
        listening = asyncio.create_task(self._listen_to_source(copy))

        async def fail_with_source() -> None:
            await asyncio.shield(listening)

        try:
            await first_of(fail_if_called_off(store, vm, move_id), fail_with_source(), self._load(copy))
            await first_of(
                store.until(lambda: stage_of(store.state, vm.id, move_id) != "copying"),
                self._say_ready(vm.id, move_id, listening),
            )
            if fate_of_copy(store.state, store.node_id, vm.id, vm.epoch + 1) not in ("arrived", "run"):
                raise called_off(store.state, move_id)
            if await start_arrived_copy(store, vm.id, move_id, copy):
                with contextlib.suppress(BrokenStream):
                    await self._link.send(Resumed())
                await asyncio.sleep(QUIET_SECONDS)
                on_resumed()
                if stage_of(store.state, vm.id, move_id):
                    await store.insist(FinishMove(vm_id=vm.id, move_id=move_id))
                await asyncio.wait([listening], timeout=LINGER)
        finally:
            await cancel(listening)

    async def _listen_to_source(self, copy: Arriving) -> None:
        """Ends only by an error: at best, that the source has hung up."""
        while True:
            match message := await self._link.receive():
                case LogPart():
                    await copy.append_log(message.cursor, message.records)
                case Frames():
                    copy.deliver(message.frames)
                case Translations():
                    await copy.take_over(message.flows)
                case AllSent():
                    self._all_sent.set()

    async def _load(self, copy: Arriving) -> None:
        await copy.prepare()
        with self._listen() as disk, self._listen() as memory:
            await copy.accept_disk(disk)
            await self._link.send(Accept(disk.getsockname()[1], memory.getsockname()[1]))
            await copy.load_memory(memory)
        await self._all_sent.wait()

    async def _say_ready(self, vm_id: str, move_id: str, listening: asyncio.Task[None]) -> None:
        """If the source goes away now, its commit may or may not be on the way. An abort settles that."""
        with contextlib.suppress(BrokenStream):
            await self._link.send(Ready())
            await asyncio.wait([listening])
        reason = "the destination lost the source before the commit"
        await self._store.insist(AbortMove(vm_id=vm_id, move_id=move_id, reason=reason))
