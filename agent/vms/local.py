"""The life of one copy of a VM on this node, from whatever point the agent finds it at."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import AsyncIterator

from agent.guest import WORKLOAD, Guest, GuestLost
from agent.qemu import Machine
from agent.vms.attachment import GuestAttachment, set_clock
from agent.vms.contract import send_contract
from agent.vms.host import Host
from agent.vms.inspection import Inspection
from agent.vms.lease import Lease
from agent.vms.log import VmLog
from agent.vms.processes import stop_signal
from agent.vms.reports import Reports
from agent.vms.resources import Intent, Resources
from agent.vms.stopping import drain, stop_workload
from agent.vms.tending import RETRY_PAUSE, Tending, insist
from agent.vms.time_machine import TimeMachine
from swarm.commands.vms import RemoveVm, ReportVm, existing_vm
from swarm.errors import Conflict, HostError, IgniteError, NotFound
from swarm.records import Vm
from swarm.snapshots import Operation
from swarm.store import Store
from swarm.tasks import first_of

BOOT_TIMEOUT = 180
KILLED = 128 + signal.SIGKILL
log = logging.getLogger(__name__)


class LocalVm:
    def __init__(self, store: Store, host: Host, intent: Intent) -> None:
        self.resources = Resources(host, intent)
        self.log = VmLog(self.resources.directory)
        self.name = intent.name
        self.id = intent.vm_id
        self.cluster_id = intent.cluster_id  # of the last cluster known to have this VM
        self.lease = (
            Lease(store, self.id, intent.epoch, self.resources.directory) if intent.is_singleton else None
        )
        self._store = store
        self._host = host
        self._reports = Reports(store, self.resources)
        self.time_machine = TimeMachine(store, host, self.resources, self._reports, self.log, self.lease)
        self._attachment = GuestAttachment(self.name)
        self._inspection = Inspection()
        self._tending: Tending | None = None

    @property
    def epoch(self) -> int:
        return self.resources.intent.epoch

    @property
    def is_attached(self) -> bool:
        """And with nothing left to change in the guest."""
        return bool(self._tending and self._tending.is_compliant)

    @property
    def record(self) -> Vm:
        return self._reports.record

    def confirm(self, record: Vm) -> None:
        """Up-to-date state says that this copy is the VM."""
        self.cluster_id = self._store.state.cluster.id
        self._reports.confirm(record)

    @property
    def _is_hibernated(self) -> bool:
        vm = self._store.state.vms.get(self.id)
        return vm is not None and vm.state == "hibernated"

    async def guest(self) -> Guest:
        if self._is_hibernated:
            raise Conflict(f"{self.name} is hibernated; `ign resume {self.name}` lets it carry on")
        return await self._attachment.require()

    @contextlib.asynccontextmanager
    async def guest_with_files(self) -> AsyncIterator[Guest]:
        """The running guest, or for a stopped VM one that only has its disks mounted."""
        vm = existing_vm(self._store.state, self.id)
        if not vm.has_ended:
            yield await self.guest()
            return
        if not self.resources.has_disk:
            raise Conflict(f"{self.name} has ended, and has no disk")
        async with self._inspection.borrow(BOOT_TIMEOUT) as guest:
            yield guest

    async def signal(self, number: int) -> None:
        await (await self.guest()).signal(WORKLOAD, number)

    async def set_clock(self) -> None:
        await set_clock(self._attachment.guest)

    async def comply(self) -> None:
        """Makes the guest paused and wired as the state says, or waits until a hibernated one is gone."""
        await self._store.until(lambda: self.time_machine.is_dormant or not self._is_hibernated)
        if self._is_hibernated:
            return
        await self.guest()
        if self._tending:
            await self._tending.comply()

    async def launch(self, *, incoming: bool) -> Machine:
        machine = await self.resources.launch(self._store.state, incoming=incoming)
        if self.lease and incoming:
            await self.lease.guard(machine.process)
        return machine

    async def live(self) -> None:
        """Returns once a replica has ended and the log says so. Cancelling it leaves the VM running."""
        while True:
            ending = await self._run_to_its_end()
            await self._reports.until()
            await insist(f"clean up after {self.name}", self._release)
            self.log.complete()
            self._attachment.end()
            if ending:
                await self._reports.tell_until_heard(ending, lambda _: False)
            if self.record.replica:
                return
            await self._rest()

    def _is_started_again(self, vm: Vm) -> bool:
        return vm.run != self.resources.intent.run and not vm.has_ended

    async def _rest(self) -> None:
        """Until the VM is started again."""
        while not self._is_started_again(self.record):
            await first_of(
                self._reports.until(lambda vm: self._is_started_again(vm) or vm.operation),
                self._inspection.until_wanted(),
                self._remove_once_read(),
            )
            if self.record.has_ended and self.record.operation:
                await self.time_machine.operations.serve_at_rest()
            elif self._inspection.is_wanted:
                await self._inspection.lend(self._boot_idle)
                await insist(f"clean up after {self.name}", self._release)
        self._attachment.detach()

    async def _remove_once_read(self) -> None:
        if self.record.remove_after is not None:
            await asyncio.sleep(self.record.remove_after)
            while self.log.readers:  # noqa: ASYNC110
                await asyncio.sleep(RETRY_PAUSE)
            await insist(f"remove {self.name}", self._remove)  # a branch may still need its snapshot
        await asyncio.Future()

    async def _remove(self) -> None:
        with contextlib.suppress(NotFound):
            await self._store.insist(RemoveVm(vm_id=self.id))

    async def _boot_idle(self) -> Guest:
        state, vm = self._store.state, self.record
        if not vm.has_ended:
            raise Conflict(f"{self.name} is starting; try again")
        self._renew_intent()
        machine = await self.resources.launch(state, incoming=False, offline=True)
        guest = await Guest.connect(machine.guest_socket, BOOT_TIMEOUT)
        try:
            await send_contract(guest, state, vm, {}, idle=True)
        except BaseException:
            guest.close()
            raise
        return guest

    async def _run_to_its_end(self) -> ReportVm | None:
        is_adopted = self.resources.machine is None
        while True:
            try:
                if not isinstance(outcome := await self._run(is_adopted), Operation):
                    return outcome
                await self.time_machine.operations.halt(outcome)
                is_adopted = True
                continue
            except (IgniteError, OSError) as error:
                if not await self._is_worth_another_try():
                    if await self.time_machine.recover_from(error):
                        continue
                    log.warning("%s failed: %s", self.name, error)
                    return self._reports.news("failed", getattr(error, "exit_code", None), str(error))
                log.error("lost touch with %s, which still runs: %s", self.name, error)
            await asyncio.sleep(RETRY_PAUSE)

    async def _is_worth_another_try(self) -> bool:
        """Trouble on the agent's side is no reason to power a workload off."""
        with contextlib.suppress(IgniteError, OSError):
            await self.resources.adopt()
        machine, record = self.resources.machine, self._reports.latest
        is_wanted = record is None or record.is_serving or self.time_machine.is_restored
        return bool(machine and machine.process.is_running() and is_wanted)

    async def _release(self) -> None:
        await self.resources.power_off(keep_disk=self.record.replica is None)

    async def _run(self, is_adopted: bool) -> ReportVm | Operation | None:
        """An operation is one for which the machine is to be halted."""
        await self.log.recover()
        await self.resources.adopt()
        if self.resources.intent.is_restoring:
            await self.time_machine.power_off()
        machine = self.resources.machine
        # A guest that is running needs nobody's permission to go on, and its output must keep flowing.
        if machine is None or await machine.run_state() != "running":
            await self._reports.until()
            if machine:
                await self.time_machine.operations.call_off()
            if self.record.has_ended:
                return None
            if machine is None and self._is_started_again(self.record):
                await self._begin_next_run()
            await self.time_machine.settle()
        if self.log.exit_code is None:
            if machine and is_adopted and machine is self.resources.machine:
                await machine.abort_outgoing()  # the last agent may have died during a move or a snapshot
            if operation := await first_of(
                self._host_workload(self.resources.machine),
                self._stop_when_asked(),
                self._until_superseded(),
                self.time_machine.operations.serve(self._attachment),
            ):
                return operation
        code = KILLED if self.log.exit_code is None else self.log.exit_code
        log.info("%s exited with code %d", self.name, code)
        return self._reports.news("exited", code)

    async def _begin_next_run(self) -> None:
        """Launching stores the intent. By then the log must no longer end in the last run's exit code."""
        self._renew_intent()
        await asyncio.to_thread(self.resources.directory.mkdir, mode=0o700, exist_ok=True)
        await self.log.begin_run()

    def _renew_intent(self) -> None:
        old = self.resources.intent
        self.resources.intent = Intent.of(self._store.state, self.record, old.epoch, old.platform)

    async def _until_superseded(self) -> None:
        """The last agent may have died while it had a stopped VM booted for its files."""
        await self._reports.until(lambda vm: vm.has_ended or self._is_started_again(vm))

    async def _host_workload(self, machine: Machine | None) -> None:
        if machine is None:
            machine = await self._boot()
        try:
            await first_of(self._serve(machine), machine.wait())
        except GuestLost:
            # The socket closes a moment before the process has ended and its last words are on disk.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(machine.wait(), 2)
        if self.log.exit_code is None:
            if self.lease and self.lease.has_run_out:
                raise HostError("it was powered off, because its node could not renew the singleton's lease")
            raise HostError(f"the VM died: {machine.console_tail() or 'QEMU was killed'}")

    async def _boot(self) -> Machine:
        vm = self.record
        if vm.desired == "stopped":
            await asyncio.Future()  # `_stop_when_asked` ends it
        if (vm.state == "running" or vm.has_disk) and not self.resources.has_disk:
            raise HostError("its disk is no longer on the node")
        log.info("starting %s", self.name)
        return await self.launch(incoming=False)

    async def _serve(self, machine: Machine) -> None:
        guest = await Guest.connect(machine.guest_socket, BOOT_TIMEOUT)
        try:
            booted_as = None
            if guest.booted:
                await set_clock(guest)
            else:
                booted_as = await self._start_workload(machine, guest)
            self._tending = Tending(self._store, self.resources, self._reports, guest, booted_as)
            self._attachment.attach(guest)
            self._store.notify()
            await self._tending.run(machine, self.log)
        finally:
            self._tending = None
            self._attachment.detach()
            guest.close()

    async def _start_workload(self, machine: Machine, guest: Guest) -> Vm:
        await self._reports.until()
        secrets = {
            grant.source: await self._host.open_secret(grant.source) for grant in self.record.spec.secrets
        }
        if self.lease:
            await self.lease.guard(machine.process)
        if self.log.guest_offset or not self.log.end:  # else its last record begins this run
            await self.log.begin_run()
        vm = self.record
        await send_contract(guest, self._store.state, vm, secrets)
        return vm

    def _has_clients(self) -> bool:
        vm = self.record
        is_of_service = vm.replica is not None and vm.replica.service_id in self._store.state.services
        return (
            is_of_service and vm.state == "running" and vm.stop_manner != "kill" and vm.health != "unhealthy"
        )

    async def _stop_when_asked(self) -> None:
        """If the workload ends meanwhile, this is cancelled."""
        await self._reports.until(lambda vm: vm.desired == "stopped")
        if self.resources.machine:
            log.info("stopping %s", self.name)
            version, intent = self._store.state.version, self.resources.intent
            if self._has_clients():
                await self._host.await_forwarding(version)
                await drain(self._attachment, lambda: intent.spec.drain_period if self._has_clients() else 0)
            await stop_workload(
                self._attachment, stop_signal(intent.image, intent.spec), lambda: self.record.stop_timeout
            )
