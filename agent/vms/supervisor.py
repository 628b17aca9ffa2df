"""Makes the set of VMs on this node match the replicated state."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from msgspec.structs import replace

from agent.vms.cards import wiring_of
from agent.vms.host import Host
from agent.vms.local import LocalVm
from agent.vms.resources import Intent, read_intents, set_aside_unknown
from agent.vms.transit import ArrivingVm
from swarm.commands.moves import AbortMove, FinishMove
from swarm.errors import IgniteError, Unavailable
from swarm.host.processes import Process
from swarm.overlay.translations import end_translations
from swarm.platforms import platform_for_new_vm
from swarm.records import Platform, Vm
from swarm.store import Store
from swarm.tasks import Background, cancel, first_of
from swarm.teleport.ownership import fate_of_copy, stage_of
from swarm.teleport.receiver import start_arrived_copy

REVIEW_INTERVAL = 2
FIND_TIMEOUT = 5
SOURCE_FIRST = 2
REMOVAL_TIMEOUT = 30
log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, store: Store, host: Host) -> None:
        self.host = host
        self._store = store
        self._copies: dict[str, LocalVm] = {}
        self._lives: dict[str, asyncio.Task[None]] = {}
        self._leases: dict[str, asyncio.Task[None]] = {}
        # Copies that a teleport, or a task of ours, is attending to. Nothing else is done to them meanwhile.
        self._busy: set[str] = set()
        self._leaving: set[str] = set()
        self._unknown: set[str] = set()  # directories whose intent is damaged
        self._tasks = Background()

    async def adopt_all(self) -> None:
        intents, self._unknown = await asyncio.to_thread(read_intents, self.host.directory)
        await self.host.volumes.load()
        if not self._unknown:
            await self.host.overlay.remove_taps_except({nic for intent in intents for nic in intent.nics})
        for intent in intents:
            self.start(self._add(intent))

    async def run(self) -> None:
        self._tasks.start(self.host.templates.clear_abandoned())
        await first_of(self._keep_reconciling(), self.host.volumes.tend(self._store))

    async def _keep_reconciling(self) -> None:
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

    def processes(self) -> dict[str, Process]:
        """QEMU's, by the VM's id."""
        machines = ((local.id, local.resources.machine) for local in self._copies.values())
        return {vm_id: machine.process for vm_id, machine in machines if machine}

    async def await_removal(self, vm_id: str) -> None:
        if not await self._store.until_or_timeout(lambda: vm_id not in self._copies, REMOVAL_TIMEOUT):
            raise Unavailable("an earlier copy of the VM is still being removed; see that node's log")

    def reserve_for_departure(self, vm: Vm) -> LocalVm | None:
        """None unless the VM runs or hibernates here, and nothing else is being done to it."""
        local = self._copies.get(vm.id)
        if local is None or vm.id in self._busy:
            return None
        if not (local.time_machine.is_dormant if vm.state == "hibernated" else local.is_attached):
            return None
        if fate_of_copy(self._store.state, self._store.node_id, vm.id, local.epoch) != "run":
            return None
        if local.is_attached and not local.resources.is_wired_for(self._store.state, vm):
            return None  # its taps are about to be renamed
        self._busy.add(vm.id)
        return local

    async def reserve_for_arrival(self, vm: Vm, platform: Platform) -> LocalVm:
        await self.await_removal(vm.id)
        self._busy.add(vm.id)
        platform = replace(platform, vmm_version=self.host.platform.vmm_version)
        return self._add(Intent.of(self._store.state, vm, vm.epoch + 1, platform))

    def end_transit(self, local: LocalVm) -> None:
        """The copy is now kept or discarded, as the log says."""
        self._busy.discard(local.id)
        self._store.notify()

    def start(self, local: LocalVm) -> None:
        if local.id not in self._lives:
            self._lives[local.id] = self._tasks.start(local.live())
            self._store.notify()

    def _add(self, intent: Intent) -> LocalVm:
        local = self._copies[intent.vm_id] = LocalVm(self._store, self.host, intent)
        if local.lease:
            self._leases[local.id] = self._tasks.start(local.lease.keep_renewing())
        return local

    def _reconcile(self) -> None:
        state, me = self._store.state, self._store.node_id
        for vm in state.vms_on(me):
            if vm.id not in self._copies and vm.state != "lost" and not self._is_address_held(vm):
                self._add(Intent.of(state, vm, vm.epoch, platform_for_new_vm(state, self.host.platform)))
        while self._unknown:
            # The state has supplied a new intent for each that is ours.
            if (vm_id := self._unknown.pop()) not in self._copies:
                self._tasks.start(set_aside_unknown(self.host.directory / vm_id))
        for local in self._copies.values():
            if local.id not in self._busy:
                self._review(local)

    def _is_address_held(self, vm: Vm) -> bool:
        """By a copy that is on its way out, or off that network: its tap has the same name."""
        wanted = set(wiring_of(self._store.state, vm).values())
        return any(nic in wanted for local in self._copies.values() for nic in local.resources.intent.nics)

    def _review(self, local: LocalVm) -> None:
        state = self._store.state
        fate = (
            "discard"
            if local.id in self._leaving
            else fate_of_copy(state, self._store.node_id, local.id, local.epoch)
        )
        if fate == "discard":
            self._attend(local, self._discard(local))
            return
        vm = state.vms[local.id]
        if fate == "run":
            local.confirm(vm)
            self.start(local)
        elif fate == "undecided":
            self._attend(local, self._abort_move(vm))
        elif fate == "arrived":
            assert vm.move
            self._attend(local, self._finish_arrival(local, vm.move.id))

    def _attend(self, local: LocalVm, work: Coroutine[Any, Any, None]) -> None:
        self._busy.add(local.id)
        self._tasks.start(self._retry_later_on_failure(local, work))

    async def _retry_later_on_failure(self, local: LocalVm, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except (IgniteError, OSError) as error:
            log.error("%s: %s; trying again", local.name, error)
            await asyncio.sleep(REVIEW_INTERVAL)
        finally:
            self.end_transit(local)

    async def _abort_move(self, vm: Vm) -> None:
        assert vm.move
        store, move = self._store, vm.move
        if move.destination == store.node_id:
            # The source hears both sides' errors, so its reason is the better one.
            await store.until_or_timeout(
                lambda: stage_of(store.state, vm.id, move.id) != "copying", SOURCE_FIRST
            )
        reason = f"the move was interrupted on {store.state.node_name(store.node_id)}"
        await store.insist(AbortMove(vm_id=vm.id, move_id=move.id, reason=reason))

    async def _finish_arrival(self, local: LocalVm, move_id: str) -> None:
        is_hibernated = local.resources.intent.is_restoring
        if is_hibernated or await start_arrived_copy(self._store, local.id, move_id, ArrivingVm(local)):
            await self._store.insist(FinishMove(vm_id=local.id, move_id=move_id))

    async def _discard(self, local: LocalVm) -> None:
        self._leaving.add(local.id)
        local.log.close()
        await cancel(*filter(None, (self._lives.pop(local.id, None), self._leases.pop(local.id, None))))
        intent = local.resources.intent
        vm = self._store.state.vms.get(local.id)
        # Nobody asked for its removal: its node was removed, or a recovered state has never heard of it.
        is_forsaken = local.cluster_id != self._store.state.cluster.id or (vm and vm.state == "lost")
        if is_forsaken and not intent.is_replica:
            await local.resources.power_off(keep_disk=True)
            log.warning(
                "%s has no place in this swarm; its disk is in %s",
                local.name,
                await local.resources.set_aside(),
            )
        else:
            await local.resources.power_off(keep_disk=False)
            await local.resources.remove_directory()
            log.info("removed this node's copy of %s", local.name)
            if vm and vm.epoch > local.epoch and not vm.has_ended:
                for nic in intent.nics:
                    self._tasks.start(end_translations(*nic))
        del self._copies[local.id]
        self._leaving.remove(local.id)
