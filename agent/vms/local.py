"""The life of one copy of a VM on this node, from whatever point the agent finds it at."""

import asyncio
import contextlib
import functools
import logging
import signal
import time
from collections.abc import Awaitable, Callable
from typing import Literal

from msgspec.structs import replace

from agent.guest import WORKLOAD, Exit, Guest, GuestLost, Output
from agent.qemu import Machine
from agent.vms import log as vm_log
from agent.vms.contract import boot_contract
from agent.vms.host import Host
from agent.vms.lease import Lease
from agent.vms.processes import stop_signal
from agent.vms.resources import Intent, Resources
from swarm.commands.vms import ReportVm
from swarm.errors import Conflict, HostError, IgniteError, NotFound, Unavailable
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.ownership import fate_of_copy

BOOT_TIMEOUT = 180
ATTACH_TIMEOUT = 5
RETRY_PAUSE = 1
# After SIGKILL, the guest's init has this long to flush the disk before the VM is powered off.
FLUSH_TIMEOUT = 10
KILLED = 128 + signal.SIGKILL
log = logging.getLogger(__name__)


class LocalVm:
    def __init__(self, store: Store, host: Host, intent: Intent) -> None:
        self.resources = Resources(host, intent)
        self.log = vm_log.VmLog(self.resources.directory)
        self.name = intent.name
        self.id = intent.vm_id
        self.cluster_id = intent.cluster_id  # of the last cluster known to have this VM
        self.lease = (
            Lease(store, self.id, intent.epoch, self.resources.directory) if intent.is_singleton else None
        )
        self._store = store
        self._record: Vm | None = None
        self._confirmed = asyncio.Event()
        self._stop_requested = asyncio.Event()
        self._guest: Guest | None = None
        self._attached = asyncio.Event()

    @property
    def epoch(self) -> int:
        return self.resources.intent.epoch

    @property
    def is_attached(self) -> bool:
        return self._attached.is_set() and self._guest is not None

    @property
    def record(self) -> Vm:
        assert self._record, "only read after the copy has been confirmed"
        return self._record

    def confirm(self, record: Vm) -> None:
        """Up-to-date state says that this copy is the VM."""
        self._record = record
        self.cluster_id = self._store.state.cluster.id
        self._confirmed.set()
        if record.desired == "stopped":
            self._stop_requested.set()

    async def guest(self) -> Guest:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(ATTACH_TIMEOUT):
                await self._attached.wait()
        if self.log.is_complete:
            raise Conflict(f"{self.name} is not running")
        if self._guest is None:
            raise Unavailable(f"{self.name} does not answer yet; try again")
        return self._guest

    async def signal(self, number: int) -> None:
        await (await self.guest()).signal(WORKLOAD, number)

    async def set_clock(self) -> None:
        """A guest's clock stands still while it is paused."""
        if self._guest:
            with contextlib.suppress(IgniteError, TimeoutError):
                await asyncio.wait_for(self._guest.set_clock(), ATTACH_TIMEOUT)

    async def launch(self, *, incoming: bool) -> Machine:
        machine = await self.resources.launch(self._store.state, incoming=incoming)
        if self.lease and incoming:
            await self.lease.guard(machine.process)
        return machine

    async def live(self) -> None:
        """Returns once the VM has ended and the log says so. Cancelling it leaves the VM running."""
        ending = await self._run_to_its_end()
        await self._confirmed.wait()
        await self._insist("clean up after", self._release)
        self.log.complete()
        self._attached.set()
        if ending:
            await self._report_end(ending)

    async def _run_to_its_end(self) -> ReportVm | None:
        is_adopted = self.resources.machine is None
        while True:
            try:
                return await self._run(is_adopted)
            except (IgniteError, OSError) as error:
                if not await self._is_worth_another_try():
                    log.warning("%s failed: %s", self.name, error)
                    return self._news("failed", getattr(error, "exit_code", None), str(error))
                log.error("lost touch with %s, which still runs: %s", self.name, error)
            finally:
                self._detach_guest()
            await asyncio.sleep(RETRY_PAUSE)

    async def _is_worth_another_try(self) -> bool:
        """Trouble on the agent's side is no reason to power a workload off."""
        with contextlib.suppress(IgniteError, OSError):
            await self.resources.adopt()
        machine, record = self.resources.machine, self._record
        return bool(machine and machine.process.is_running() and (record is None or record.is_serving))

    async def _release(self) -> None:
        is_replica = self.record.replica is not None
        await self.resources.power_off(keep_disk=not is_replica)
        if is_replica:
            await self.resources.give_up_addresses()

    async def _insist(self, purpose: str, work: Callable[[], Awaitable[None]]) -> None:
        pause = RETRY_PAUSE
        while True:
            try:
                return await work()
            except (IgniteError, OSError) as error:
                log.error("cannot %s %s: %s", purpose, self.name, error)
                await asyncio.sleep(pause)
                pause = min(30, pause * 2)

    async def _report_end(self, ending: ReportVm) -> None:
        """It is refused while a move has the VM elsewhere, but the VM may yet be given back."""
        store = self._store
        while True:
            await self._report(replace(ending, node_id=store.node_id))
            await store.until(lambda: fate_of_copy(store.state, store.node_id, self.id, self.epoch) == "run")
            if store.state.vms[self.id].has_ended:
                return
            await asyncio.sleep(0.2)

    def _detach_guest(self) -> None:
        if self._guest:
            self._guest.close()
            self._guest = None
        self._attached.clear()

    def _news(
        self, state: Literal["running", "exited", "failed"], exit_code: int | None = None, reason: str = ""
    ) -> ReportVm:
        return ReportVm(
            vm_id=self.id,
            node_id=self._store.node_id,
            epoch=self.epoch,
            state=state,
            exit_code=exit_code,
            reason=reason[:1000],
            platform=self.resources.intent.platform if state == "running" else None,
        )

    async def _report(self, news: ReportVm) -> None:
        # A refusal means that the VM has been replaced or removed, which the supervisor acts on.
        with contextlib.suppress(Conflict, NotFound):
            await self._store.insist(news)

    async def _run(self, is_adopted: bool) -> ReportVm | None:
        await self.log.recover()
        await self.resources.adopt()
        machine = self.resources.machine
        # A guest that is running needs nobody's permission to go on, and its output must keep flowing.
        if machine is None or await machine.run_state() != "running":
            await self._confirmed.wait()
            if self.record.has_ended:
                return None
        if self.log.exit_code is None:
            if machine and is_adopted:
                await machine.abort_outgoing()  # the last agent may have died during a move
            await first_of(self._host_workload(machine), self._stop_when_asked())
        code = KILLED if self.log.exit_code is None else self.log.exit_code
        log.info("%s exited with code %d", self.name, code)
        return self._news("exited", code)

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
        if vm.state == "running" and not self.resources.has_disk:
            raise HostError("its disk is no longer on the node")
        log.info("starting %s", self.name)
        return await self.launch(incoming=False)

    async def _serve(self, machine: Machine) -> None:
        guest = self._guest = await Guest.connect(machine.guest_socket, BOOT_TIMEOUT)
        if guest.booted:
            await self.set_clock()
        else:
            await self._confirmed.wait()
            if self.lease:
                await self.lease.guard(machine.process)
            await self.log.append(vm_log.encode([vm_log.Record(vm_log.BOOT, time.time_ns(), 0, b"")]))
            await guest.boot(boot_contract(self._store.state, self.record))
        self._attached.set()
        self._store.notify()
        await first_of(self._copy_output(guest), self._report_running())

    async def _report_running(self) -> None:
        await self._confirmed.wait()
        known = self._store.state.platforms.get(self.record.platform)
        if self.record.state == "starting" or known != self.resources.intent.platform:
            await self._report(self._news("running"))
        await asyncio.Future()

    async def _copy_output(self, guest: Guest) -> None:
        async with contextlib.aclosing(guest.output(WORKLOAD, self.log.guest_offset)) as batches:
            async for batch in batches:
                # A full disk holds the output back in the guest; it does not end the VM.
                append = functools.partial(self.log.append, vm_log.encode(map(_log_record, batch)))
                await self._insist("write the log of", append)
                guest.acknowledge(WORKLOAD, batch[-1].end)

    async def _stop_when_asked(self) -> None:
        """If the workload ends meanwhile, this is cancelled."""
        await self._stop_requested.wait()
        if self.resources.machine:
            log.info("stopping %s", self.name)
            await first_of(
                self._signal_and_wait(stop_signal(self.resources.intent.image, self.record.spec)),
                self._grace_period(),
            )
            await first_of(self._signal_and_wait(signal.SIGKILL), asyncio.sleep(FLUSH_TIMEOUT))

    async def _grace_period(self) -> None:
        """A later `stop` may change its length."""
        loop = asyncio.get_running_loop()
        began = loop.time()
        while (left := began + self.record.stop_timeout - loop.time()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(min(left, 0.25))

    async def _signal_and_wait(self, number: int) -> None:
        await self._attached.wait()
        with contextlib.suppress(Unavailable):
            await self.signal(number)
        await asyncio.Future()


def _log_record(item: Output | Exit) -> vm_log.Record:
    if isinstance(item, Exit):
        return vm_log.Record(vm_log.EXIT, 0, item.end, str(item.code).encode())
    return vm_log.Record(item.stream, item.time_ns, item.end, item.data)
