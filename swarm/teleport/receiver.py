"""The destination's side of a move."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Protocol

from swarm.errors import Conflict, IgniteError, Unavailable
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.compatibility import Platform, check_compatible
from swarm.teleport.messages import Accept, AllSent, Committed, LogPart, Offer, Ready, Resumed
from swarm.teleport.ownership import fail_if_called_off, force_decision, is_undecided, why_called_off

OFFER_TIMEOUT = 10


class Arriving(Protocol):
    """The copy that is being filled. It stays paused until `resume`."""

    async def prepare(self) -> None:
        """Fetches the image and starts an empty VMM."""

    async def accept_disk(self, listener: socket.socket) -> None: ...

    async def accept_memory(self, connection: socket.socket) -> None: ...

    async def append_log(self, cursor: int, records: bytes) -> None: ...

    async def finish_loading(self) -> None: ...

    async def resume(self) -> None: ...


class Receiver:
    def __init__(self, store: Store, link: Link, listen: Callable[[], socket.socket]) -> None:
        self._store = store
        self._link = link
        self._listen = listen

    async def hear_offer(self, platform: Platform) -> Vm:
        """Checks everything that can be checked before anything is made."""
        offer = await self._link.expect(Offer, OFFER_TIMEOUT)
        store = self._store
        name = store.state.node_name(store.node_id)
        if not await store.until_or_timeout(
            lambda: store.is_synced and store.state.version >= offer.state_version, OFFER_TIMEOUT
        ):
            raise Unavailable(f"{name} is still catching up with the swarm; try again")
        vm = store.state.vms.get(offer.vm_id)
        if not (vm and vm.move and (vm.move.id, vm.move.destination) == (offer.move_id, store.node_id)):
            raise Conflict("the move was called off")
        check_compatible(offer.platform, platform, name)
        return vm

    async def receive(self, vm: Vm, copy: Arriving) -> None:
        """Returns with the copy running. After an error, the log says whether the copy is to be kept."""
        assert vm.move
        move_id = vm.move.id
        await first_of(fail_if_called_off(self._store, vm, move_id), self._load(copy))
        await first_of(
            self._store.until(lambda: not is_undecided(self._store, vm.id, move_id)),
            self._say_ready(vm.id, move_id),
        )
        now = self._store.state.vms.get(vm.id)
        if not now or now.has_ended or (now.node_id, now.epoch) != (self._store.node_id, vm.epoch + 1):
            raise why_called_off(self._store, vm)
        await copy.resume()
        with contextlib.suppress(BrokenStream):
            await self._link.send(Resumed())

    async def _load(self, copy: Arriving) -> None:
        await copy.prepare()
        with self._listen() as disk, self._listen() as memory:
            await copy.accept_disk(disk)
            await self._link.send(Accept(disk.getsockname()[1], memory.getsockname()[1]))
            try:
                async with asyncio.TaskGroup() as both:
                    both.create_task(self._load_memory(copy, memory))
                    both.create_task(self._load_log(copy))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    async def _load_memory(self, copy: Arriving, listener: socket.socket) -> None:
        connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        with connection:
            await copy.accept_memory(connection)
        await copy.finish_loading()

    async def _load_log(self, copy: Arriving) -> None:
        while not isinstance(message := await self._link.receive(), AllSent):
            if not isinstance(message, LogPart):
                raise BrokenStream(f"the source sent {type(message).__name__} during the copy")
            await copy.append_log(message.cursor, message.records)

    async def _say_ready(self, vm_id: str, move_id: str) -> None:
        """If the source hangs up, its commit may or may not be on the way."""
        with contextlib.suppress(IgniteError):
            await self._link.send(Ready())
            await self._link.expect(Committed)
            await self._store.refresh()
        await force_decision(self._store, vm_id, move_id)
