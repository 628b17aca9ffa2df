"""A VM's life."""

import contextlib
from typing import Literal

from msgspec.structs import replace

from swarm.commands.admission import check_name_is_free, number_cards, pin_spec, settle_ports, take_addresses
from swarm.commands.base import Command
from swarm.commands.endings import call_off_operation, close_move, end_vm, note_unconfirmed_end
from swarm.commands.room import check_capacity, check_node_is_up, check_room, check_volumes
from swarm.commands.snapshots import forget_history
from swarm.commands.volumes import bring_volumes, note_volumes_used, store_volumes, volumes_for
from swarm.errors import Conflict, NotFound
from swarm.records import Health, Platform, StopManner, Vm
from swarm.specs import DEFAULT_STOP_TIMEOUT, Port, RestartPolicy, VmSpec
from swarm.state import State
from swarm.templates import fill_in_spec, has_placeholders, node_values

# A microVM takes no new devices while it runs, so `network connect` needs a card that is there already.
SPARE_CARDS = 2


def existing_vm(state: State, vm_id: str) -> Vm:
    if vm_id not in state.vms:
        raise NotFound(f"VM {vm_id[:12]} has been removed")
    return state.vms[vm_id]


class CreateVm(Command, frozen=True, kw_only=True):
    vm_id: str
    name: str
    spec: VmSpec
    ports: tuple[Port, ...] = ()
    wanted_node: str = ""
    spare_cards: int = 0
    restart: RestartPolicy | None = None
    remove_after: float | None = None

    def apply(self, state: State, now: float) -> None:
        check_name_is_free(state, self.name)
        if self.vm_id in state.vms:
            raise Conflict(f"VM {self.vm_id[:12]} exists already")
        ports = settle_ports(state, self.ports)
        spec = pin_spec(state, self.spec)
        volumes = volumes_for(state, spec, now)
        attachments = take_addresses(state, spec.networks)
        state.put_vm(
            Vm(
                id=self.vm_id,
                name=self.name,
                created=now,
                serial=state.version,
                spec=spec,
                attachments=attachments,
                cards=len(attachments) + self.spare_cards,
                volumes=store_volumes(state, volumes),
                ports=ports,
                wanted_node=self.wanted_node,
                restart=self.restart,
                remove_after=self.remove_after,
            )
        )


class AssignVm(Command, frozen=True, kw_only=True):
    vm_id: str
    node_id: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        spec = vm.spec
        if vm.state != "pending":
            raise Conflict(f"{vm.name} is {vm.state}")
        check_room(state, vm, self.node_id)
        if vm.volumes:
            check_volumes(state, vm, self.node_id)
            bring_volumes(state, vm, self.node_id)
        if vm.replica and has_placeholders(spec):
            spec = fill_in_spec(spec, node_values(state.nodes[self.node_id]))
        state.put_vm(replace(vm, spec=spec, node_id=self.node_id, state="starting", reason=""))


def check_is_standalone(vm: Vm) -> None:
    if vm.replica:
        raise Conflict(
            f"{vm.name} is a replica, which its service replaces; see `ign service update --force`"
        )


def check_can_start(state: State, vm: Vm, *, holds_volumes: bool = False) -> None:
    """A draining node is no obstacle: starting the VM there is how it gets moved."""
    check_is_standalone(vm)
    if vm.operation:
        raise Conflict(f"a snapshot of {vm.name} is being taken; try again when that is done")
    if vm.state == "lost" or (vm.node_id and vm.node_id not in state.nodes):
        raise Conflict(f"the disk of {vm.name} was lost with its node; remove it, and run a new one")
    settle_ports(state, vm.ports)
    if vm.node_id:
        check_node_is_up(state, vm)
        check_capacity(state, vm, vm.node_id)
        if not holds_volumes:
            check_volumes(state, vm, vm.node_id)


class StartVm(Command, frozen=True, kw_only=True):
    """Boots a standalone VM that has ended from its disk again. Does nothing to one that has not."""

    vm_id: str
    after_run: int | None = None  # set by a restart policy, which never undoes a stop
    failures: int = 0

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if self.after_run is not None and (vm.run, vm.desired) != (self.after_run, "running"):
            raise Conflict(f"{vm.name} has been stopped or started since")
        if not vm.has_ended:
            return
        check_can_start(state, vm)
        if vm.node_id:
            bring_volumes(state, vm, vm.node_id)
        state.put_vm(
            replace(
                vm,
                state="starting" if vm.node_id else "pending",
                desired="running",
                stop_manner="",
                run=vm.run + 1,
                failures=self.failures,
                has_disk=vm.has_disk or vm.started is not None,
                attachments=number_cards(vm.attachments),
                cards=len(vm.attachments) + SPARE_CARDS,
                platform="",
                health="",
                reason="",
                exit_code=None,
                started=None,
                finished=None,
            )
        )


class PauseVm(Command, frozen=True, kw_only=True):
    vm_id: str
    paused: bool

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if not vm.is_serving:
            raise Conflict(f"{vm.name} is not running")
        if vm.paused == self.paused:
            raise Conflict(f"{vm.name} is {'already' if vm.paused else 'not'} paused")
        state.put_vm(replace(vm, paused=self.paused))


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
    run: int = 0
    health: Health = ""
    restored: int = 0  # the serial of the restore that this copy comes from

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        is_current = (vm.node_id, vm.epoch, vm.run) == (self.node_id, self.epoch, self.run)
        if vm.restore and self.state == "running":  # else it speaks of the machine that was saved
            is_current = is_current and vm.is_being_restored and vm.restore.serial == self.restored
        if not is_current or vm.state not in ("starting", "running", "hibernated"):
            raise Conflict(f"this copy of {vm.name} is out of date")
        if self.state != "failed":
            note_volumes_used(state, vm)
        if self.state != "running":
            reason = self.reason or (vm.reason if vm.desired == "stopped" else "")
            end_vm(state, vm, self.state, now, exit_code=self.exit_code, reason=reason)
            if vm.stop_manner == "restart":
                with contextlib.suppress(Conflict):
                    StartVm(vm_id=vm.id).apply(state, now)
            return
        platform = state.put_platform(self.platform) if self.platform else vm.platform
        if vm.desired == "running":  # else these say why it is being stopped
            vm = replace(vm, health=self.health, reason=self.reason)
        state.put_vm(replace(vm, state="running", started=vm.started or now, platform=platform, restore=None))


class StopVm(Command, frozen=True, kw_only=True):
    """Also aborts a move that has not been committed, and keeps a restart policy from starting the VM."""

    vm_id: str
    timeout: int = DEFAULT_STOP_TIMEOUT
    reason: str = ""
    manner: StopManner = ""

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.move and vm.move.stage != "committed":
            vm = close_move(state, vm, "cancelled", now, "the VM was stopped")
        if not vm.has_ended:
            vm = call_off_operation(vm, "the VM was stopped")
        vm = replace(vm, desired="stopped", stop_timeout=self.timeout, stop_manner=self.manner, paused=False)
        if vm.state == "pending":
            end_vm(state, vm, "exited", now, reason="stopped before it was placed")
        elif not vm.has_ended:
            state.put_vm(replace(vm, reason=self.reason or vm.reason))
        elif vm.restart:
            state.put_vm(vm)


class RemoveVm(Command, frozen=True, kw_only=True):
    """The owner destroys whatever it holds of a VM that has no record."""

    vm_id: str
    force: bool = False

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if not (vm.has_ended or self.force):
            raise Conflict(f"{vm.name} is {vm.state}; stop it first, or use `ign rm -f`")
        forget_history(state, vm)
        if vm.move:
            close_move(state, vm, "cancelled", now, "the VM was removed")
        note_unconfirmed_end(state, vm)
        state.drop_vm(vm.id)
