"""Connects the teleport protocol to this node's VMs and sockets."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncGenerator

from agent.peers.client import Peers
from agent.peers.listener import listen_in_tunnel
from agent.peers.messages import MoveNews
from agent.qemu import Machine
from agent.vms.local import LocalVm
from agent.vms.supervisor import Supervisor
from swarm.commands.vms import existing_vm
from swarm.errors import Conflict, IgniteError
from swarm.frames import BrokenStream
from swarm.link import Link
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.compatibility import Platform
from swarm.teleport.messages import FRAMING
from swarm.teleport.ownership import force_decision, is_undecided
from swarm.teleport.progress import DiskCopy, Progress, Round
from swarm.teleport.receiver import Receiver
from swarm.teleport.sender import COPY_TIMEOUT, Sender

PORT = 7380
MAX_DOWNTIME_MS = 10
_NEWS_BACKLOG = 1024
log = logging.getLogger(__name__)


class _Departing:
    def __init__(self, local: LocalVm, machine: Machine) -> None:
        self._local = local
        self._machine = machine

    @property
    def platform(self) -> Platform:
        return self._local.resources.intent.platform

    @property
    def paused_at(self) -> float:
        assert self._machine.paused_at is not None
        return self._machine.paused_at

    async def mirror_disk(self, connection: socket.socket) -> AsyncGenerator[DiskCopy, None]:
        async with contextlib.aclosing(self._machine.mirror_disk(connection)) as steps:
            async for step in steps:
                yield DiskCopy(step.copied, step.total)

    async def send_memory(self, connection: socket.socket) -> AsyncGenerator[Round, None]:
        async with contextlib.aclosing(self._machine.send_memory(connection, MAX_DOWNTIME_MS)) as steps:
            async for step in steps:
                yield Round(
                    round=step.round,
                    sent_bytes=step.sent_bytes,
                    remaining_bytes=step.remaining_bytes,
                    dirty_pages_per_second=step.dirty_pages_per_second,
                    bytes_per_second=step.bytes_per_second,
                    expected_pause_ms=step.expected_pause_ms,
                )

    async def read_log(self, cursor: int) -> tuple[int, bytes]:
        return await self._local.log.read(cursor)

    async def stay(self) -> None:
        if self._local.resources.machine is self._machine:  # else it has ended meanwhile
            await self._machine.abort_outgoing()


class _Route:
    def __init__(self, peers: Peers, node_id: str, name: str) -> None:
        self._peers = peers
        self._node_id = node_id
        self._name = name

    async def open_link(self) -> Link:
        return await Link.over(FRAMING, await self.connect(PORT), f"node {self._name}")

    async def connect(self, port: int) -> socket.socket:
        return await self._peers.connect(self._node_id, port)


class _Arriving:
    _machine: Machine

    def __init__(self, store: Store, local: LocalVm) -> None:
        self._store = store
        self._local = local

    async def prepare(self) -> None:
        self._machine = await self._local.resources.launch(self._store.state, incoming=True)

    async def accept_disk(self, listener: socket.socket) -> None:
        await self._machine.accept_disk(listener)

    async def accept_memory(self, connection: socket.socket) -> None:
        await self._machine.accept_memory(connection)

    async def append_log(self, cursor: int, records: bytes) -> None:
        await self._local.log.append(records, cursor)

    async def finish_loading(self) -> None:
        await self._machine.finish_incoming(COPY_TIMEOUT)

    async def resume(self) -> None:
        await self._machine.resume()


class Moves:
    def __init__(self, store: Store, peers: Peers, supervisor: Supervisor) -> None:
        self._store = store
        self._peers = peers
        self._supervisor = supervisor

    async def send(self, watcher: Link, local: LocalVm, destination: str) -> None:
        """Moves `local` away, and tells `watcher` how it goes."""
        await local.guest()
        vm = existing_vm(self._store.state, local.record.id)
        if local.in_transit or local.resources.machine is None:
            raise Conflict(f"{vm.name} is already moving; wait for that to finish")
        news: asyncio.Queue[Progress] = asyncio.Queue(_NEWS_BACKLOG)

        def report(event: Progress) -> None:
            if news.full():
                news.get_nowait()  # a slow watcher must not hold the move up
            news.put_nowait(event)

        name = self._store.state.node_name(destination)
        copy = _Departing(local, local.resources.machine)
        sender = Sender(self._store, vm, destination, copy, _Route(self._peers, destination, name), report)
        relay = asyncio.create_task(self._relay(watcher, news, vm.id, sender.move.id))
        local.in_transit = True
        try:
            moved = await sender.run()
            log.info("moved %s to %s, with a pause of %.0f ms", vm.name, name, moved.downtime_ms)
        except IgniteError as error:
            log.warning("moving %s to %s failed: %s", vm.name, name, error)
            raise
        finally:
            local.in_transit = False
            self._store.notify()
            relay.cancel()
        while not news.empty():
            await watcher.send(MoveNews(news.get_nowait()))
        await watcher.send(MoveNews(moved))

    async def _relay(self, watcher: Link, news: asyncio.Queue[Progress], vm_id: str, move_id: str) -> None:
        async def forward() -> None:
            with contextlib.suppress(BrokenStream):
                while True:
                    await watcher.send(MoveNews(await news.get()))

        await first_of(forward(), watcher.hung_up())
        await self._store.until(lambda: is_undecided(self._store, vm_id, move_id))
        await force_decision(self._store, vm_id, move_id)

    async def receive(self, link: Link) -> None:
        receiver = Receiver(self._store, link, lambda: listen_in_tunnel(self._peers.tunnel))
        vm = await receiver.hear_offer(self._supervisor.host.platform)
        local = await self._supervisor.reserve_for_arrival(vm)
        try:
            await receiver.receive(vm, _Arriving(self._store, local))
        finally:
            # The supervisor now starts attending to the copy, or discards it, as the log says.
            local.in_transit = False
            self._store.notify()
