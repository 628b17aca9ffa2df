"""Makes the set of VMs on this node match the replicated state."""

import asyncio
import logging

from agent.vms.local import LocalVm
from agent.vms.resources import Host, Intent, read_intents
from swarm.errors import IgniteError, Unavailable
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import Background
from swarm.teleport.ownership import force_decision

REVIEW_INTERVAL = 2
FIND_TIMEOUT = 5
REMOVAL_TIMEOUT = 30
log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, store: Store, host: Host) -> None:
        self.host = host
        self._store = store
        self._copies: dict[str, LocalVm] = {}
        self._lives: dict[str, asyncio.Task[None]] = {}
        self._discarding: set[str] = set()
        self._settling: set[str] = set()
        self._tasks = Background()

    async def adopt_all(self) -> None:
        intents = await asyncio.to_thread(read_intents, self.host.directory)
        await self.host.overlay.remove_taps_except({nic for intent in intents for nic in intent.nics})
        for intent in intents:
            local = self._add(intent)
            await local.log.recover()
            self.start(local)

    async def run(self) -> None:
        async for _ in self._store.changes(REVIEW_INTERVAL):
            if self._store.is_synced:
                self._reconcile()

    async def close(self) -> None:
        """Lets go of the VMs, which keep running."""
        await self._tasks.cancel()
        for local in self._copies.values():
            if local.resources.machine:
                await local.resources.machine.detach()

    async def find(self, vm_id: str) -> LocalVm:
        store = self._store
        if not await store.until_or_timeout(lambda: vm_id in self._lives, FIND_TIMEOUT):
            raise Unavailable(f"node {store.state.node_name(store.node_id)} does not hold that VM; try again")
        return self._copies[vm_id]

    async def await_removal(self, vm_id: str) -> None:
        if not await self._store.until_or_timeout(lambda: vm_id not in self._copies, REMOVAL_TIMEOUT):
            raise Unavailable("an earlier copy of the VM is still being removed; see that node's log")

    async def reserve_for_arrival(self, vm: Vm) -> LocalVm:
        await self.await_removal(vm.id)
        local = self._add(Intent.of(self._store.state, vm, vm.epoch + 1, self.host.platform))
        local.in_transit = True
        return local

    def start(self, local: LocalVm) -> None:
        self._lives[local.resources.intent.vm_id] = self._tasks.start(local.live())
        self._store.notify()

    def _add(self, intent: Intent) -> LocalVm:
        local = self._copies[intent.vm_id] = LocalVm(self._store, self.host, intent)
        return local

    def _reconcile(self) -> None:
        state, me = self._store.state, self._store.node_id
        for vm in state.vms_on(me):
            if vm.id not in self._copies and vm.state != "lost" and not self._is_address_held(vm):
                self.start(self._add(Intent.of(state, vm, vm.epoch, self.host.platform)))
        for vm_id, local in self._copies.items():
            if not local.in_transit and vm_id not in self._discarding:
                self._review(vm_id, local, state.vms.get(vm_id))

    def _is_address_held(self, vm: Vm) -> bool:
        """By a copy on its way out, whose tap has the same name."""
        leaving = (local for key, local in self._copies.items() if key in self._discarding)
        held = {address for local in leaving for _, address in local.resources.intent.nics}
        return any(attachment.address in held for attachment in vm.attachments)

    def _review(self, vm_id: str, local: LocalVm, vm: Vm | None) -> None:
        here = (self._store.node_id, local.epoch)
        if vm and vm.move and here in ((vm.node_id, vm.epoch), (vm.move.destination, vm.epoch + 1)):
            # No teleport attends to this move any more.
            if vm.move.id not in self._settling:
                self._settling.add(vm.move.id)
                self._tasks.start(self._settle(vm_id, vm.move.id))
        elif vm and (vm.node_id, vm.epoch) == here and vm.state != "lost":
            local.confirm(vm)
            if vm_id not in self._lives:
                self.start(local)
        else:
            self._discarding.add(vm_id)
            self._tasks.start(self._discard(vm_id, local))

    async def _settle(self, vm_id: str, move_id: str) -> None:
        try:
            await force_decision(self._store, vm_id, move_id)
        finally:
            self._settling.discard(move_id)

    async def _discard(self, vm_id: str, local: LocalVm) -> None:
        local.log.close()
        if life := self._lives.pop(vm_id, None):
            life.cancel()
            await asyncio.wait([life])
        try:
            await local.resources.power_off(keep_disk=False)
            await local.resources.remove_directory()
        except (IgniteError, OSError) as error:
            log.error("cannot remove %s yet: %s", local.name, error)
            await asyncio.sleep(REVIEW_INTERVAL)
        else:
            log.info("removed this node's copy of %s", local.name)
            del self._copies[vm_id]
        self._discarding.remove(vm_id)
        self._store.notify()
