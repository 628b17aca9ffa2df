"""A VM's life."""

from typing import Literal

from msgspec.structs import replace

from swarm.commands.admission import check_name_is_free, check_ports_are_free, pin_image, take_address
from swarm.commands.base import Command
from swarm.commands.endings import close_move, end_vm, note_unconfirmed_end
from swarm.errors import Conflict, NotFound
from swarm.records import Platform, Vm
from swarm.specs import DEFAULT_STOP_TIMEOUT, Port, VmSpec
from swarm.state import State


def existing_vm(state: State, vm_id: str) -> Vm:
    if vm_id not in state.vms:
        raise NotFound(f"VM {vm_id[:12]} has been removed")
    return state.vms[vm_id]


def check_room(state: State, vm: Vm, node_id: str) -> None:
    node = state.nodes.get(node_id)
    if node is None or node.state != "ready":
        raise Conflict(f"node {state.node_name(node_id)} is down; choose another")
    if node.availability != "active" or node.standing != "member":
        raise Conflict(
            f"node {node.name} takes no new VMs; `ign node update --availability active` changes that"
        )
    free = node.facts.memory_mib - state.reserved_mib[node_id]
    if vm.spec.memory_mib > free:
        raise Conflict(f"{vm.name} needs {vm.spec.memory_mib} MiB, and node {node.name} has {free} MiB free")
    if vm.spec.vcpus > node.facts.cpus:
        raise Conflict(f"{vm.name} has {vm.spec.vcpus} vCPUs, and node {node.name} {node.facts.cpus} CPUs")


class CreateVm(Command, frozen=True, kw_only=True):
    vm_id: str
    name: str
    spec: VmSpec
    ports: tuple[Port, ...] = ()
    wanted_node: str = ""

    def apply(self, state: State, now: float) -> None:
        check_name_is_free(state, self.name)
        if self.vm_id in state.vms:
            raise Conflict(f"VM {self.vm_id[:12]} exists already")
        check_ports_are_free(state, self.ports)
        spec = pin_image(state, self.spec)
        state.put_vm(
            Vm(
                id=self.vm_id,
                name=self.name,
                created=now,
                serial=state.version,
                spec=spec,
                attachments=(take_address(state),),
                ports=self.ports,
                wanted_node=self.wanted_node,
            )
        )


class AssignVm(Command, frozen=True, kw_only=True):
    vm_id: str
    node_id: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.state != "pending":
            raise Conflict(f"{vm.name} is {vm.state}")
        check_room(state, vm, self.node_id)
        state.put_vm(replace(vm, node_id=self.node_id, state="starting", reason=""))


class ExplainPending(Command, frozen=True, kw_only=True):
    vm_id: str
    reason: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.state == "pending":
            state.put_vm(replace(vm, reason=self.reason))


class ReportVm(Command, frozen=True, kw_only=True):
    """What the owner saw. A copy that has been replaced or moved has no say."""

    vm_id: str
    node_id: str
    epoch: int
    state: Literal["running", "exited", "failed"]
    exit_code: int | None = None
    reason: str = ""
    platform: Platform | None = None  # of a VM that runs

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if (vm.node_id, vm.epoch) != (self.node_id, self.epoch) or vm.state not in ("starting", "running"):
            raise Conflict(f"this copy of {vm.name} is out of date")
        if self.state == "running":
            platform = state.put_platform(self.platform) if self.platform else vm.platform
            state.put_vm(replace(vm, state="running", started=vm.started or now, platform=platform))
        else:
            end_vm(state, vm, self.state, now, exit_code=self.exit_code, reason=self.reason)


class StopVm(Command, frozen=True, kw_only=True):
    """Also aborts a move that has not been committed."""

    vm_id: str
    timeout: int = DEFAULT_STOP_TIMEOUT

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.move and vm.move.stage != "committed":
            vm = close_move(state, vm, "cancelled", now, "the VM was stopped")
        vm = replace(vm, desired="stopped", stop_timeout=self.timeout)
        if vm.state == "pending":
            end_vm(state, vm, "exited", now, reason="stopped before it was placed")
        elif not vm.has_ended:
            state.put_vm(vm)


class RemoveVm(Command, frozen=True, kw_only=True):
    """The owner destroys whatever it holds of a VM that has no record."""

    vm_id: str
    force: bool = False

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if not (vm.has_ended or self.force):
            raise Conflict(f"{vm.name} is {vm.state}; stop it first, or use `ign rm -f`")
        if vm.move:
            close_move(state, vm, "cancelled", now, "the VM was removed")
        note_unconfirmed_end(state, vm)
        state.drop_vm(vm.id)
