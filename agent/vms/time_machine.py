"""What one copy of a VM does between the machine that was saved and the machine that goes on."""

import logging

from agent.vms.host import Host
from agent.vms.lease import Lease
from agent.vms.log import VmLog
from agent.vms.operations import Operations
from agent.vms.reports import Reports
from agent.vms.resources import Resources
from agent.vms.restoring import Restorer
from agent.vms.tending import insist
from swarm.errors import IgniteError
from swarm.snapshots import Restore
from swarm.store import Store

log = logging.getLogger(__name__)


class TimeMachine:
    def __init__(
        self,
        store: Store,
        host: Host,
        resources: Resources,
        reports: Reports,
        output: VmLog,
        lease: Lease | None,
    ) -> None:
        self.restorer = Restorer(store, host, resources, reports, output, lease)
        self.operations = Operations(store, host, resources, reports, output, self.restorer)
        self.is_dormant = False  # hibernated, with its machine gone
        self._store = store
        self._resources = resources
        self._reports = reports

    @property
    def is_restored(self) -> bool:
        """With its memory, though the log has yet to hear that it runs."""
        restore = self._reports.latest.restore if self._reports.latest else None
        return bool(restore and restore.memory and restore.serial == self._resources.intent.restored)

    async def power_off(self) -> None:
        name = self._resources.intent.name
        await insist(f"power {name} off", lambda: self._resources.power_off(keep_disk=True))

    async def settle(self) -> None:
        """Returns once the VM is where in time the log wants it. A hibernated one waits here."""
        while (restore := self._reports.record.restore) and restore.serial != self._resources.intent.restored:
            await self.power_off()
            if self._reports.record.restore != restore:
                continue
            if self._reports.record.is_being_restored:
                await self.restorer.restore(restore)
                return
            if restore.is_fallback:
                await self._take_disks_back()
            if self._reports.record.desired == "stopped":
                return
            await self._sleep(restore)
            await self.operations.serve_at_rest()

    async def _take_disks_back(self) -> None:
        try:
            await self.restorer.put_disks(self._reports.record)
        except (IgniteError, OSError) as error:  # resuming tries again
            log.error("cannot put the disks of %s back: %s", self._resources.intent.name, error)

    async def _sleep(self, restore: Restore) -> None:
        self.is_dormant = True
        self._store.notify()
        try:
            await self._reports.until(
                lambda vm: vm.restore != restore or vm.operation or vm.desired == "stopped"
            )
        finally:
            self.is_dormant = False

    async def recover_from(self, error: Exception) -> bool:
        """Whether the failure was that of a restore, which the log has then turned into its fallback."""
        if (vm := self._reports.latest) and vm.is_being_restored:
            await self.power_off()
            await self.restorer.abandon(vm, error)
            return True
        return False
