"""What goes on while the agent is attached to a running guest: output, health, pausing and wiring."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Awaitable, Callable

from agent.guest import WORKLOAD, Exit, Guest, GuestLost, Output
from agent.qemu import Machine
from agent.vms import health
from agent.vms import log as vm_log
from agent.vms.reports import Reports
from agent.vms.resources import Resources
from swarm.errors import Conflict, IgniteError
from swarm.levels import cluster_level
from swarm.records import Attachment, Health, Vm
from swarm.store import Store
from swarm.tasks import first_of

RETRY_PAUSE = 1
log = logging.getLogger(__name__)


async def insist(purpose: str, work: Callable[[], Awaitable[None]]) -> None:
    pause = RETRY_PAUSE
    while True:
        try:
            return await work()
        except GuestLost:
            raise
        except (IgniteError, OSError) as error:
            log.error("cannot %s: %s", purpose, error)
            await asyncio.sleep(pause)
            pause = min(30, pause * 2)


def _log_record(item: Output | Exit) -> vm_log.Record:
    if isinstance(item, Exit):
        return vm_log.Record(vm_log.EXIT, 0, item.end, str(item.code).encode())
    return vm_log.Record(item.stream, item.time_ns, item.end, item.data)


class Tending:
    def __init__(
        self, store: Store, resources: Resources, reports: Reports, guest: Guest, booted_as: Vm | None
    ) -> None:
        """`booted_as` is the record that the guest has just been booted by. None if it was found running."""
        self._store = store
        self._resources = resources
        self._reports = reports
        self._guest = guest
        self._is_fresh = booted_as is not None
        self._is_frozen: bool | None = False if booted_as else None
        self._wired: tuple[Attachment, ...] | None = None
        if booted_as and resources.is_wired_for(store.state, booted_as):
            self._wired = booted_as.attachments
        self._complying = asyncio.Lock()

    async def run(self, machine: Machine, output: vm_log.VmLog) -> None:
        """Returns once the workload has ended, and all its output is in the log."""
        await first_of(self._copy_output(output), self._report_health(machine), self._keep_complying())

    async def _copy_output(self, output: vm_log.VmLog) -> None:
        async with contextlib.aclosing(self._guest.output(WORKLOAD, output.guest_offset)) as batches:
            async for batch in batches:
                # A full disk holds the output back in the guest; it does not end the VM.
                append = functools.partial(output.append, vm_log.encode(map(_log_record, batch)))
                await insist(f"write the log of {self._resources.intent.name}", append)
                self._guest.acknowledge(WORKLOAD, batch[-1].end)

    @property
    def _newest(self) -> Vm:
        """The supervisor hands a record on a moment after it has changed."""
        return self._store.state.vms.get(self._reports.record.id, self._reports.record)

    @property
    def is_compliant(self) -> bool:
        if self._reports.latest is None:
            return False
        return (self._is_frozen, self._wired) == (self._newest.paused, self._newest.attachments)

    async def comply(self) -> None:
        await self._reports.until()
        async with self._complying:
            vm = self._newest
            if self._is_frozen != vm.paused:
                try:
                    await self._guest.set_frozen(vm.paused)
                except Conflict:
                    if vm.paused:  # else it is an older init, which was never frozen
                        raise
                self._is_frozen = vm.paused
            if self._wired != vm.attachments:
                self._wired = None
                await self._resources.rewire(self._store.state, vm, self._guest)
                self._wired = vm.attachments
        self._store.notify()  # a move may be waiting for this

    async def _keep_complying(self) -> None:
        while True:
            await self._reports.until(lambda _: not self.is_compliant)
            await insist(f"pause, resume or rewire {self._resources.intent.name}", self.comply)

    async def _tell(self, status: Health, reason: str = "") -> None:
        await self._reports.tell_until_heard(
            self._reports.news("running", reason=reason, health=status),
            lambda vm: vm.state == "running" and (vm.health == status or vm.desired == "stopped"),
        )

    async def _report_health(self, machine: Machine) -> None:
        await self._reports.until()
        state, intent, vm = self._store.state, self._resources.intent, self._reports.record
        check = opening = None
        if cluster_level(state) >= 2:
            check = health.effective_check(intent.image, intent.spec)
            service = state.services.get(vm.replica.service_id) if vm.replica else None
            opening = health.expected_opening(intent.image, vm, service)
        status, reason = vm.health, vm.reason
        if self._is_fresh or vm.state == "starting":
            status, reason = "starting" if check else "opening" if opening else "", ""
        if (vm.state, vm.health, state.platforms.get(vm.platform)) != ("running", status, intent.platform):
            await self._tell(status, reason)
        if check:
            process = health.check_process(intent.image, intent.spec, check)

            async def examine() -> str | None:
                await self._reports.until(lambda vm: not vm.paused and vm.desired == "running")
                # The verdict goes into the log, where no secret may.
                return await health.probe(
                    self._guest, process, check.timeout, quoting=not intent.spec.secrets
                )

            async def is_excused() -> bool:
                return self._reports.record.paused or await machine.run_state() != "running"

            async for verdict in health.verdicts(check, status, examine, is_excused):
                await self._tell(*verdict)
        elif status:
            if opening:
                await health.await_opening(self._guest, opening)
            await self._tell("")
        await asyncio.Future()
