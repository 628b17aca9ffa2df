"""RUN: an ordinary VM on a scaffold, which is an unnamed image of the files so far.

Both carry a label that names this node and the step, so that an agent finds what its last life left.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

from msgspec.structs import asdict

from agent.builds.actions import Run
from agent.images.catalogue import Catalogue
from agent.peers.owners import Owners
from agent.remote.changes import read_changes
from agent.remote.log_reader import LogReader
from agent.remote.watching import START_TIMEOUT, await_vm
from swarm.api.builds import BuildMachine
from swarm.commands.images import RemoveImage, names_of
from swarm.commands.vms import CreateVm, RemoveVm
from swarm.decisions.scheduler import check_fits_now
from swarm.errors import Conflict, IgniteError, NotFound
from swarm.images import Image
from swarm.records import Vm
from swarm.specs import VmSpec
from swarm.store import Store
from swarm.tasks import Beacon, uninterrupted

LABEL = "ignite.build.step"
RETRY_PAUSE = 5
log = logging.getLogger(__name__)

Output = Callable[[bytes], Awaitable[None]]


class Runner:
    def __init__(self, store: Store, owners: Owners, catalogue: Catalogue) -> None:
        self._store = store
        self._owners = owners
        self._catalogue = catalogue
        self._under_way: set[str] = set()
        self._ended = Beacon()

    @contextlib.asynccontextmanager
    async def step(self) -> AsyncIterator[dict[str, str]]:
        """Yields labels. Whatever carries them is removed afterwards."""
        mark = f"{self._store.node_id}/{os.urandom(8).hex()}"
        self._under_way.add(mark)
        try:
            yield {LABEL: mark}
        finally:
            self._under_way.remove(mark)
            try:
                await uninterrupted(self._clear())
            finally:
                self._ended.flash()

    async def run(self, scaffold: Image, action: Run, machine: BuildMachine, output: Output) -> Vm:
        """Returns the VM once its command has succeeded."""
        store, vm_id = self._store, os.urandom(16).hex()
        spec = VmSpec(
            image=scaffold.id,
            image_digest=scaffold.digest,
            labels=scaffold.config.labels,
            **asdict(action),
            **asdict(machine),
        )
        # This node has the scaffold already. If it takes no VMs, another fetches it.
        node_id = store.node_id if store.state.nodes[store.node_id].availability == "active" else ""
        check_fits_now(store.state, spec, node_id)
        await self._catalogue.add(scaffold, ())
        command = CreateVm(vm_id=vm_id, name=f"build-{vm_id[:12]}", spec=spec, wanted_node=node_id)
        await uninterrupted(store.write(command))
        vm = await await_vm(store, vm_id, lambda vm: not vm.has_yet_to_run or bool(vm.reason), START_TIMEOUT)
        if vm.started is None and vm.state != "exited":
            raise Conflict(f"the command could not start: {vm.reason or 'its node does not answer'}")
        reader = LogReader(store, self._owners, vm)
        await reader.read_without_loss(lambda records: output(b"".join(record.data for record in records)))
        code = await reader.await_end()
        if code is None:
            raise Conflict(f"its VM, {vm.name}, was removed; build again")
        if code:
            hint = "; if it ran out of memory, raise --memory" if code == 137 else ""
            raise Conflict(f"the command ended with exit code {code}{hint}")
        return await await_vm(store, vm_id, lambda vm: vm.has_ended, START_TIMEOUT)

    def changes(self, vm: Vm) -> contextlib.AbstractAsyncContextManager[AsyncIterator[bytes]]:
        return contextlib.aclosing(read_changes(self._store, self._owners, vm, pause=False))

    async def clear_abandoned(self) -> None:
        """When the agent starts, and after a step that could not clear up for itself."""
        await self._store.until(lambda: self._store.is_synced)
        while True:
            ended = self._ended.next_flash()
            if await self._clear():
                await ended.wait()
            else:
                await asyncio.sleep(RETRY_PAUSE)

    def _is_abandoned(self, labels: dict[str, str]) -> bool:
        mark = labels.get(LABEL, "")
        return mark.startswith(f"{self._store.node_id}/") and mark not in self._under_way

    def _removals(self) -> Iterator[RemoveVm | RemoveImage]:
        state = self._store.state
        yield from (
            RemoveVm(vm_id=vm.id, force=True)
            for vm in state.vms.values()
            if self._is_abandoned(vm.spec.labels)
        )
        for digest, stored in state.images.items():
            if self._is_abandoned(stored.image.config.labels) and not names_of(state, digest):
                yield RemoveImage(digest=digest, names=())

    async def _clear(self) -> bool:
        try:
            await self._store.refresh()
            for command in list(self._removals()):
                with contextlib.suppress(NotFound, Conflict):  # it is gone, or a user has put it to use
                    await self._store.write(command)
        except IgniteError as error:
            log.debug("cannot clear up after builds yet: %s", error)
            return False
        return True
