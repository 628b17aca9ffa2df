"""Routes that save a VM, or make one go on from a snapshot. The work outlasts whoever asked for it."""

import contextlib
from collections.abc import Callable

from aiohttp import web

from agent.api.exchange import request_id, vm_to_change
from agent.api.routing import Route, post
from agent.api.snapshots import snapshot_view
from agent.api.views import vm_view
from agent.peers.messages import AwaitCompliance, Done
from agent.peers.owners import SLACK, Owners
from swarm.api.snapshots import (
    RestoreRequest,
    ResumeRequest,
    SnapshotRequest,
    SnapshotView,
    TravelRequest,
    TravelView,
)
from swarm.api.vms import VmView
from swarm.commands.operations import BeginOperation, BranchVm, ResumeVm, branch_spec, keeps_memory
from swarm.commands.vms import RemoveVm, existing_vm
from swarm.commands.volumes import RemoveVolume
from swarm.decisions.scheduler import check_fits_now
from swarm.errors import Conflict, IgniteError, NotFound, Unavailable
from swarm.lookup import find_node, find_snapshot
from swarm.records import Vm
from swarm.snapshots import Choices, Operation, Snapshot
from swarm.specs import VmSpec
from swarm.store import Store, step_id
from swarm.validation import check_name, check_vm_name

PATIENCE = 2 * 3600  # longer than the node allows itself
_ATTEMPTS = 4


async def _until(store: Store, vm_id: str, condition: Callable[[Vm], bool]) -> Vm:
    """By the state between commands, since one command takes a record through several forms."""
    await store.until_or_timeout(lambda: condition(existing_vm(store.state, vm_id)), PATIENCE)
    return existing_vm(store.state, vm_id)


async def _await_outcome(store: Store, vm_id: str, operation_id: str, failure: str) -> Vm:
    def is_under_way(vm: Vm) -> bool:
        if vm.restore and vm.is_being_restored:
            return vm.restore.operation_id == operation_id
        return vm.operation is not None and vm.operation.id == operation_id

    def lacks_room(vm: Vm) -> bool:
        return vm.state == "pending" and bool(vm.reason)

    vm = await _until(
        store, vm_id, lambda vm: not is_under_way(vm) or lacks_room(vm) or store.state.is_down(vm.node_id)
    )
    if vm.setback and vm.setback.operation_id == operation_id:
        raise Conflict(f"{vm.name} {failure}: {vm.setback.reason}")
    if lacks_room(vm) or vm.state == "lost":
        raise Conflict(f"{vm.name} {failure}: {vm.reason}")
    if is_under_way(vm):
        node = store.state.node_name(vm.node_id)
        raise Unavailable(f"node {node} does not answer; `ign events` will say what became of {vm.name}")
    return vm


async def resume(store: Store, vm: Vm, choices: Choices, key: bytes) -> Vm:
    await store.write(ResumeVm(vm_id=vm.id, operation_id=key.hex(), choices=choices), key)
    return await _await_outcome(store, vm.id, key.hex(), "stays hibernated")


class TimeMachineRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[Route]:
        return [
            post("/vms/{vm}/snapshots", self._snapshot, "Take a snapshot", status=201),
            post("/vms/{vm}/time-travel", self._travel, "Save a VM, and put it back to a snapshot"),
            post("/vms/{vm}/hibernate", self._hibernate, "Save a VM, and free its memory"),
            post("/vms/{vm}/resume", self._resume, "Let a hibernated VM carry on"),
            post("/snapshots/{snapshot}/restore", self._restore, "Run a new VM from a snapshot", status=201),
        ]

    async def _operate(self, vm: Vm, operation: Operation, failure: str) -> Vm:
        """Takes its turn after any other, such as an automatic snapshot."""
        store = self._store
        keys = [step_id(bytes.fromhex(operation.id), str(attempt)) for attempt in range(_ATTEMPTS)]

        def is_free(vm: Vm) -> bool:
            return (
                not (vm.operation or vm.is_being_restored)
                or store.state.is_down(vm.node_id)
                or not vm.node_id
            )

        for key in () if any(map(store.has_applied, keys)) else keys:
            await _until(store, vm.id, is_free)
            try:
                await store.write(BeginOperation(vm_id=vm.id, operation=operation), key)
                break
            except Conflict:
                if key == keys[-1] or is_free(existing_vm(store.state, vm.id)):
                    raise
        return await _await_outcome(store, vm.id, operation.id, failure)

    def _saved_by(self, vm: Vm, operation: Operation) -> Snapshot:
        for snapshot in self._store.state.snapshots_of(vm.id):
            if snapshot.operation_id == operation.id:
                return snapshot
        raise NotFound(f"the new snapshot of {vm.name} is not in its history; see `ign events`")

    async def _snapshot(self, request: web.Request, body: SnapshotRequest) -> SnapshotView:
        if body.label:
            check_name("label", body.label)
        operation = Operation(id=request_id(request).hex(), cause="request", label=body.label)
        vm = await self._operate(await vm_to_change(request, self._store), operation, "has no new snapshot")
        return snapshot_view(self._store.state, self._saved_by(vm, operation))

    async def _travel(self, request: web.Request, body: TravelRequest) -> TravelView:
        vm = await vm_to_change(request, self._store)
        target = find_snapshot(self._store.state, body.to if "@" in body.to else f"{vm.id}@{body.to}")
        operation = Operation(
            id=request_id(request).hex(),
            cause="time-travel",
            target=target.id,
            volumes_too=body.volumes,
            choices=body.choices,
        )
        await self._await_guest(await self._operate(vm, operation, "stays as it was"))
        return TravelView(
            to=snapshot_view(self._store.state, target),
            undo=snapshot_view(self._store.state, self._saved_by(vm, operation)),
            rebooted=not keeps_memory(target, body.choices, volumes_too=body.volumes),
        )

    async def _await_guest(self, vm: Vm) -> None:
        """Until it is paused or not, as its record says."""
        with contextlib.suppress(Conflict):  # its workload may have ended at once
            await self._owners.await_compliance(vm)

    async def _hibernate(self, request: web.Request) -> VmView:
        operation = Operation(id=request_id(request).hex(), cause="hibernation")
        vm = await self._operate(await vm_to_change(request, self._store), operation, "was not hibernated")
        with (
            contextlib.suppress(Unavailable),  # its memory is free by the time that its agent is back
            await self._owners.call(vm, AwaitCompliance(vm.id, self._store.state.version)) as link,
        ):
            await link.expect(Done, SLACK)
        return vm_view(self._store.state, vm)

    async def _resume(self, request: web.Request, body: ResumeRequest) -> VmView:
        vm = await resume(
            self._store, await vm_to_change(request, self._store), body.choices, request_id(request)
        )
        await self._await_guest(vm)
        return vm_view(self._store.state, vm)

    def _node_for(self, snapshot: Snapshot, spec: VmSpec, named: str) -> str:
        """By default the one that has the data, if that has room. Shared files are only there."""
        state = self._store.state
        node_id = find_node(state, named).id if named else snapshot.node_id
        try:
            check_fits_now(state, spec, node_id)
        except Conflict:
            if named or spec.has_shares:
                raise
            check_fits_now(state, spec, node_id := "")
        return node_id

    async def _restore(self, request: web.Request, body: RestoreRequest) -> VmView:
        key, store = request_id(request), self._store
        name = body.name or f"vm-{key.hex()[:8]}"
        check_vm_name(name)
        await store.refresh()
        if not store.has_applied(key):
            snapshot = find_snapshot(store.state, request.match_info["snapshot"])
            node_id = self._node_for(snapshot, branch_spec(store.state, snapshot, name), body.node)
            branching = BranchVm(
                vm_id=key.hex(), name=name, snapshot_id=snapshot.id, wanted_node=node_id, choices=body.choices
            )
            await store.write(branching, key)
        try:
            vm = await _await_outcome(store, key.hex(), key.hex(), "could not start")
        except Conflict:
            await self._remove_branch(key.hex())
            raise
        await self._await_guest(vm)
        return vm_view(store.state, vm)

    async def _remove_branch(self, vm_id: str) -> None:
        """Its volumes are its own, and new."""
        with contextlib.suppress(IgniteError):
            volumes = existing_vm(self._store.state, vm_id).volumes
            await self._store.write(RemoveVm(vm_id=vm_id, force=True))
            for volume_id in volumes:
                await self._store.write(RemoveVolume(volume=volume_id))
