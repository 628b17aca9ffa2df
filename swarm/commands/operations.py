"""Taking snapshots, hibernating, travelling in time and branching. Each step is a compare-and-set."""

from typing import Literal

from msgspec.structs import asdict, replace

from swarm.commands.base import Command
from swarm.commands.endings import call_off_operation, end_vm
from swarm.commands.room import check_capacity
from swarm.commands.snapshots import apply_retention, check_has_room, existing_snapshot
from swarm.commands.vms import CreateVm, StartVm, check_can_start, existing_vm
from swarm.errors import Conflict, InvalidInput
from swarm.placement import volume_obstacle
from swarm.records import Vm
from swarm.snapshots import Choices, Contents, Operation, Restore, Setback, Snapshot
from swarm.specs import DEFAULT_NETWORK, NetworkUse, VmSpec
from swarm.state import State


def _check_is_at_hand(state: State, vm: Vm) -> None:
    if vm.operation or vm.is_being_restored:
        raise Conflict(f"{vm.name} is busy with a snapshot; try again when that is done")
    if vm.move:
        raise Conflict(f"{vm.name} is moving; wait for that, or `ign migrate cancel {vm.name}`")
    if vm.has_yet_to_run or (vm.desired == "stopped" and not vm.has_ended):
        raise Conflict(f"{vm.name} is starting or stopping; try again when that is done")
    has_disk = not vm.replica and vm.state != "lost" and (vm.has_disk or vm.started is not None)
    if vm.node_id not in state.nodes or (vm.has_ended and not has_disk):
        raise Conflict(f"{vm.name} has ended, and has no disk; `ign branch` starts a VM from a snapshot")
    if state.nodes[vm.node_id].state != "ready":
        raise Conflict(f"{vm.name} is on {state.node_name(vm.node_id)}, which is down; bring it back first")


def keeps_memory(snapshot: Snapshot, choices: Choices, *, volumes_too: bool) -> bool:
    """Otherwise the VM boots from the snapshot's disk."""
    return snapshot.has_memory and not choices.disk_only and (volumes_too or not snapshot.volume_mib)


def _check_can_travel(state: State, vm: Vm, operation: Operation) -> Snapshot:
    target = existing_snapshot(state, operation.target)
    if target.vm_id != vm.id:
        raise InvalidInput(f"{target.name} is not a snapshot of {vm.name}; `ign restore` makes a VM of it")
    if operation.volumes_too and vm.volumes and not target.volume_mib:
        raise Conflict(f"{target.name} holds no volumes, since another VM had them; leave --volumes out")
    if vm.has_ended:
        check_can_start(state, replace(vm, operation=None), holds_volumes=vm.holds_volumes)
    elif vm.state == "hibernated":
        check_capacity(state, vm, vm.node_id)
    cards = range(len(vm.attachments)) if vm.has_ended else [each.card for each in vm.attachments]
    lacks_a_card = max(cards, default=-1) >= target.cards
    if lacks_a_card and keeps_memory(target, operation.choices, volumes_too=operation.volumes_too):
        raise Conflict(
            f"{target.name} has too few network cards for the networks that {vm.name} is on now; "
            "disconnect it from the newest, or use --disk-only"
        )
    return target


class BeginOperation(Command, frozen=True, kw_only=True):
    vm_id: str
    operation: Operation

    def apply(self, state: State, now: float) -> None:
        vm, operation = existing_vm(state, self.vm_id), self.operation
        _check_is_at_hand(state, vm)
        if operation.cause in ("schedule", "hibernation") and vm.state != "running":
            raise Conflict(f"{vm.name} is not running: it is {vm.state}")
        if operation.cause == "hibernation" and vm.spec.has_shares:
            raise Conflict(
                f"{vm.name} shares files of its node, and that connection cannot be saved; use `ign pause`"
            )
        if operation.cause == "time-travel":
            _check_can_travel(state, vm, operation)
        if operation.cause != "hibernation":  # that one takes the place of the last
            check_has_room(state, vm.id, operation.label)
        if vm.restore and operation.cause != "time-travel":
            self._keep_hibernation(state, state.snapshots[vm.restore.snapshot_id])
            return
        if vm.has_ended:
            volumes = [state.volumes[volume_id] for volume_id in vm.volumes]
            operation = replace(operation, has_volumes=not volume_obstacle(state, volumes, vm.node_id))
        scheduled = now if operation.cause == "schedule" else vm.last_scheduled
        state.put_vm(replace(vm, operation=operation, last_scheduled=scheduled))

    def _keep_hibernation(self, state: State, present: Snapshot) -> None:
        """A hibernated VM is a snapshot already."""
        label = self.operation.label or present.label
        if present.label not in ("", label):
            raise Conflict(f"nothing has changed since {present.name}, which has the label {present.label}")
        state.put_snapshot(replace(present, cause="request", label=label, operation_id=self.operation.id))


def _going_on_from(state: State, snapshot: Snapshot, operation_id: str) -> Restore:
    return Restore(
        snapshot_id=snapshot.id,
        serial=state.version,
        operation_id=operation_id,
        memory=snapshot.has_memory,
        volumes=bool(snapshot.volume_mib),
    )


def _restore(state: State, vm: Vm, restore: Restore, then: Literal["starting", "hibernated"]) -> None:
    cards = state.snapshots[restore.snapshot_id].cards if restore.memory else vm.cards
    state.put_vm(replace(vm, restore=restore, state=then, cards=cards, head=restore.snapshot_id, health=""))


class FinishOperation(Command, frozen=True, kw_only=True):
    """The present is saved. A machine that was halted for that must not run again once this is applied."""

    vm_id: str
    operation_id: str
    contents: Contents | None  # None if the VM is hibernated, and so saved already

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        operation = vm.operation
        if operation is None or operation.id != self.operation_id:
            raise Conflict(f"the snapshot of {vm.name} was called off")
        target = _check_can_travel(state, vm, operation) if operation.cause == "time-travel" else None
        present = self._present(state, vm, operation, now)
        state.put_snapshot(present)
        vm = replace(vm, operation=None, head=present.id, last_number=max(vm.last_number, present.number))
        state.put_vm(vm)
        if target:
            self._depart(state, vm, operation, target, now)
        elif operation.cause == "hibernation":
            _restore(state, vm, _going_on_from(state, present, operation.id), "hibernated")
        apply_retention(state, vm)

    def _present(self, state: State, vm: Vm, operation: Operation, now: float) -> Snapshot:
        if vm.restore:
            saved = state.snapshots[vm.restore.snapshot_id]
            cause = operation.cause if saved.cause == "hibernation" else saved.cause
            return replace(saved, cause=cause, operation_id=operation.id)
        if self.contents is None or self.contents.id in state.snapshots:
            raise Conflict(f"nothing new was saved of {vm.name}")
        return Snapshot(
            **asdict(self.contents),
            family=vm.id,
            node_id=vm.node_id,
            vm_id=vm.id,
            vm_name=vm.name,
            number=vm.last_number + 1,
            parent=vm.head,
            label=operation.label,
            cause=operation.cause,
            created=now,
            operation_id=operation.id,
            spec=vm.spec,
            cards=vm.cards,
        )

    def _depart(self, state: State, vm: Vm, operation: Operation, target: Snapshot, now: float) -> None:
        memory = keeps_memory(target, operation.choices, volumes_too=operation.volumes_too)
        restore = replace(
            _going_on_from(state, target, operation.id),
            memory=memory,
            volumes=operation.volumes_too and bool(target.volume_mib),
            allow_incompatible=operation.choices.allow_incompatible,
            fallback=vm.head,
            was="stopped" if vm.has_ended else "hibernated" if vm.restore else "running",
        )
        StartVm(vm_id=vm.id).apply(state, now)
        _restore(state, state.vms[vm.id], restore, "starting")


class FailOperation(Command, frozen=True, kw_only=True):
    """Once it is applied, the operation has either failed or finished."""

    vm_id: str
    operation_id: str
    reason: str

    def apply(self, state: State, now: float) -> None:
        vm = state.vms.get(self.vm_id)
        if vm and vm.operation and vm.operation.id == self.operation_id:
            state.put_vm(call_off_operation(vm, self.reason))


class ResumeVm(Command, frozen=True, kw_only=True):
    vm_id: str
    operation_id: str
    choices: Choices = Choices()

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.restore is None or vm.state != "hibernated":
            remedy = f"; `ign unpause {vm.name}` lets it carry on" if vm.paused else ""
            raise Conflict(f"{vm.name} is not hibernated{remedy}")
        _check_is_at_hand(state, vm)
        check_capacity(state, vm, vm.node_id)
        present = state.snapshots[vm.restore.snapshot_id]
        restore = replace(
            _going_on_from(state, present, self.operation_id),
            memory=not self.choices.disk_only,
            allow_incompatible=self.choices.allow_incompatible,
            fallback=present.id,
            was="hibernated",
        )
        _restore(state, vm, restore, "starting")


class AbandonRestore(Command, frozen=True, kw_only=True):
    """Proposed by the VM's node, once no machine is left of the attempt."""

    vm_id: str
    serial: int
    reason: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        failed = vm.restore
        if failed is None or failed.serial != self.serial or not vm.is_being_restored:
            raise Conflict(f"that restore of {vm.name} is over")
        vm = replace(vm, setback=Setback(operation_id=failed.operation_id, reason=self.reason))
        if not failed.fallback:
            end_vm(state, vm, "failed", now, reason=self.reason)
            return
        present = state.snapshots[failed.fallback]
        restore = replace(_going_on_from(state, present, failed.operation_id), is_fallback=True)
        if failed.was == "running" and present.has_memory:  # if even that fails, nothing is lost
            restore = replace(restore, fallback=present.id, was="hibernated")
        elif failed.was == "stopped":
            vm = replace(vm, desired="stopped")
        _restore(state, vm, restore, "hibernated" if failed.was == "hibernated" else "starting")


def branch_spec(state: State, snapshot: Snapshot, name: str) -> VmSpec:
    """The snapshot's, without all that names the original or belongs to it."""
    spec, sizes = snapshot.spec, iter(snapshot.volume_mib)
    networks = [use.name for use in spec.networks if use.name in state.networks]
    if spec.networks and not networks:
        networks = [DEFAULT_NETWORK]
    mounts = tuple(
        replace(mount, source=f"{name}-{mount.source}"[:255], size_mib=next(sizes, mount.size_mib))
        if mount.type == "volume"
        else mount
        for mount in spec.mounts
    )
    return replace(spec, hostname="", networks=tuple(NetworkUse(name=n) for n in networks), mounts=mounts)


class BranchVm(Command, frozen=True, kw_only=True):
    vm_id: str
    name: str
    snapshot_id: str
    wanted_node: str = ""
    choices: Choices = Choices()

    def apply(self, state: State, now: float) -> None:
        snapshot = existing_snapshot(state, self.snapshot_id)
        spec = branch_spec(state, snapshot, self.name)
        for mount in spec.mounts:
            if mount.type == "volume" and state.volume_named(mount.source):
                raise Conflict(f"its volume would be {mount.source}, which exists; choose another --name")
        CreateVm(
            vm_id=self.vm_id,
            name=self.name,
            spec=spec,
            wanted_node=self.wanted_node,
            spare_cards=max(0, snapshot.cards - len(spec.networks)),
        ).apply(state, now)
        restore = replace(
            _going_on_from(state, snapshot, self.vm_id),
            memory=keeps_memory(snapshot, self.choices, volumes_too=True),
            allow_incompatible=self.choices.allow_incompatible,
            is_branch=True,
        )
        state.put_vm(replace(state.vms[self.vm_id], restore=restore))
