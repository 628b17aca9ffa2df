"""Runs this node's ends of the moves that the leader has admitted."""

import contextlib
import logging
import socket
from collections import deque

from agent.peers.client import Peers
from agent.peers.listener import listen_in_tunnel
from agent.peers.messages import MoveNews
from agent.vms.dormant_moves import send_hibernated
from agent.vms.local import LocalVm
from agent.vms.supervisor import Supervisor
from agent.vms.transit import ArrivingVm, DepartingVm
from swarm.errors import IgniteError
from swarm.link import Link
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import Background, Beacon
from swarm.teleport.messages import FRAMING
from swarm.teleport.progress import Progress
from swarm.teleport.receiver import Receiver
from swarm.teleport.sender import Sender

PORT = 7380
_NEWS_KEPT = 256
log = logging.getLogger(__name__)


class _Route:
    def __init__(self, peers: Peers, node_id: str, name: str) -> None:
        self._peers = peers
        self._node_id = node_id
        self._name = name

    async def open_link(self) -> Link:
        return await Link.over(FRAMING, await self.connect(PORT), f"node {self._name}")

    async def connect(self, port: int) -> socket.socket:
        return await self._peers.connect(self._node_id, port)


class _News:
    """The latest progress of one move. A slow watcher misses some, and never holds the move up."""

    def __init__(self) -> None:
        self._events: deque[Progress] = deque(maxlen=_NEWS_KEPT)
        self._count = 0
        self._changed = Beacon()

    def add(self, event: Progress) -> None:
        self._events.append(event)
        self._count += 1
        self._changed.flash()

    async def tell(self, watcher: Link) -> None:
        told = 0
        while True:
            if told == self._count:
                await self._changed.wait()
            unseen, told = list(self._events)[told - self._count :], self._count
            for event in unseen:
                await watcher.send(MoveNews(event))


class Moves:
    def __init__(self, store: Store, peers: Peers, supervisor: Supervisor) -> None:
        self._store = store
        self._peers = peers
        self._supervisor = supervisor
        self._sending: dict[str, _News] = {}
        self._tasks = Background()

    async def run(self) -> None:
        async for _ in self._store.changes(at_least_every=1):
            for vm, move in self._store.state.moves() if self._store.is_synced else ():
                if move.stage == "admitted" and (local := self._supervisor.reserve_for_departure(vm)):
                    self._sending[move.id] = _News()
                    self._tasks.start(self._send(vm, local))
                    self._store.notify()

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _send(self, vm: Vm, local: LocalVm) -> None:
        assert vm.move
        name = self._store.state.node_name(vm.move.destination)
        try:
            if vm.state == "hibernated":
                await send_hibernated(self._store, self._peers, vm, local)
            else:
                assert local.resources.machine
                copy = DepartingVm(local, local.resources.machine)
                route = _Route(self._peers, vm.move.destination, name)
                await Sender(self._store, vm, copy, route, self._sending[vm.move.id].add).run()
        except (IgniteError, OSError) as error:
            log.warning("moving %s to %s failed: %s", vm.name, name, error)
        else:
            log.info("handed %s over to %s", vm.name, name)
        finally:
            del self._sending[vm.move.id]
            self._supervisor.end_transit(local)

    async def watch(self, watcher: Link, move_id: str) -> None:
        """Runs until it is cancelled."""
        await self._store.until(lambda: move_id in self._sending)
        await self._sending[move_id].tell(watcher)

    async def receive(self, link: Link) -> None:
        receiver = Receiver(self._store, link, lambda: listen_in_tunnel(self._peers.tunnel))
        vm, platform = await receiver.hear_offer(self._supervisor.host.platform)
        local = await self._supervisor.reserve_for_arrival(vm, platform)
        try:
            with contextlib.closing(ArrivingVm(local)) as copy:
                await receiver.receive(vm, copy, on_resumed=lambda: self._supervisor.start(local))
        finally:
            self._supervisor.end_transit(local)
