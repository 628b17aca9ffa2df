"""What the log says of one copy of a VM, and what the copy tells the log."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Literal

from msgspec.structs import replace

from agent.vms.resources import Resources
from swarm.commands.vms import ReportVm
from swarm.errors import Conflict, NotFound
from swarm.records import Health, Vm
from swarm.store import Store
from swarm.tasks import Beacon
from swarm.teleport.ownership import fate_of_copy


class Reports:
    def __init__(self, store: Store, resources: Resources) -> None:
        self.latest: Vm | None = None  # None until up-to-date state has said that this copy is the VM
        self._store = store
        self._resources = resources
        self._changed = Beacon()

    @property
    def record(self) -> Vm:
        assert self.latest, "only read after the copy has been confirmed"
        return self.latest

    def confirm(self, record: Vm) -> None:
        if record is not self.latest:
            self.latest = record
            self._changed.flash()

    async def until(self, condition: Callable[[Vm], object] = bool) -> None:
        await self._changed.until(lambda: self.latest and condition(self.latest))

    def news(
        self,
        state: Literal["running", "exited", "failed"],
        exit_code: int | None = None,
        reason: str = "",
        health: Health = "",
    ) -> ReportVm:
        intent = self._resources.intent
        return ReportVm(
            vm_id=intent.vm_id,
            node_id=self._store.node_id,
            epoch=intent.epoch,
            run=intent.run,
            state=state,
            exit_code=exit_code,
            reason=reason[:1000],
            platform=intent.platform if state == "running" else None,
            health=health,
            restored=intent.restored,
        )

    async def tell(self, news: ReportVm) -> None:
        # A refusal means that the VM has been replaced or removed, which the supervisor acts on.
        with contextlib.suppress(Conflict, NotFound):
            await self._store.insist(news)

    async def tell_until_heard(self, news: ReportVm, is_heard: Callable[[Vm], bool]) -> None:
        """It is refused while a move has the VM elsewhere, but the VM may yet be given back."""
        store = self._store
        while True:
            await self.tell(replace(news, node_id=store.node_id))
            await store.until(
                lambda: fate_of_copy(store.state, store.node_id, news.vm_id, news.epoch) == "run"
            )
            if (vm := store.state.vms[news.vm_id]).has_ended or vm.run != news.run or is_heard(vm):
                return
            await asyncio.sleep(0.2)
