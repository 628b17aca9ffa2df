"""What the leader does to services: fills their slots, gives them addresses and sees updates through."""

from msgspec.structs import replace

from swarm.commands.admission import pin_spec, take_addresses
from swarm.commands.base import Command
from swarm.commands.services import roll_back
from swarm.commands.vms import existing_vm
from swarm.commands.volumes import store_volumes, volumes_for
from swarm.errors import Conflict, IgniteError
from swarm.records import Replica, Rollout, Service, Vm
from swarm.specs import NetworkUse, UpdatePolicy, VmSpec
from swarm.state import State
from swarm.templates import fill_in_spec, has_placeholders, node_values, replica_values


def _existing_service(state: State, service_id: str) -> Service:
    if service_id not in state.services:
        raise Conflict("the service has been removed")
    return state.services[service_id]


class CreateReplica(Command, frozen=True, kw_only=True):
    vm_id: str
    service_id: str
    slot: int
    failures: int = 0
    outwaited: int = 0  # the service's `unconfirmed_end`, whose lease the leader has waited out
    revision: int = 0  # the service's, or that of its previous definition
    on_trial: bool = False
    beside: str = ""  # the replica that goes on running in the slot until this one has proved itself
    node_id: str = ""  # in global mode
    is_owed: bool = False

    def apply(self, state: State, now: float) -> None:
        service = state.services.get(self.service_id)
        if service is None or not self._is_needed(state, service):
            raise Conflict("the service no longer needs this replica")
        name = f"{service.name}.{self.slot}"
        occupants = state.occupants(service.id, self.slot)
        if self.vm_id in state.vms or (occupants and (service.singleton or occupants != {self.beside})):
            raise Conflict(f"{name} exists already")
        if service.unconfirmed_end not in (0, self.outwaited):
            raise Conflict(f"the last {name} may still be running")
        spec = self._spec(state, service)
        # One that is made here, as for each slot, is the stack's, and `down -v` takes it.
        volumes = [replace(volume, stack=service.stack) for volume in volumes_for(state, spec, now)]
        attachments = take_addresses(state, spec.networks)
        replica = Replica(
            service_id=service.id,
            service_name=service.name,
            slot=self.slot,
            singleton=service.singleton,
            failures=self.failures,
            revision=self.revision,
            is_global=service.mode == "global",
            on_trial=self.on_trial,
            is_owed=self.is_owed,
            stack=service.stack,
        )
        state.put_vm(
            Vm(
                id=self.vm_id,
                name=name,
                created=now,
                serial=state.version,
                spec=spec,
                attachments=attachments,
                cards=len(attachments),
                volumes=store_volumes(state, volumes),
                replica=replica,
                wanted_node=self.node_id,
            )
        )
        if service.unconfirmed_end:
            state.put_service(replace(service, unconfirmed_end=0))

    def _is_needed(self, state: State, service: Service) -> bool:
        if service.mode == "global":
            return self.node_id in state.nodes and state.nodes[self.node_id].number == self.slot
        return not self.node_id and 1 <= self.slot <= service.replicas

    def _spec(self, state: State, service: Service) -> VmSpec:
        if self.revision == service.revision:
            spec = service.spec
        elif service.previous and self.revision == service.previous.revision:
            spec = pin_spec(state, service.previous.spec)  # what it refers to may have been removed
        else:
            raise Conflict("the service has changed since this was decided")
        if not has_placeholders(spec):
            return spec
        on_node = node_values(state.nodes[self.node_id]) if self.node_id else {}
        return fill_in_spec(spec, replica_values(service, self.slot, self.vm_id) | on_node)


class RenumberReplica(Command, frozen=True, kw_only=True):
    """Gives a replica the slot of one that waits to be placed, which is dropped."""

    vm_id: str
    in_place_of: str

    def apply(self, state: State, now: float) -> None:
        vm, other = existing_vm(state, self.vm_id), existing_vm(state, self.in_place_of)
        own, wanted = vm.replica, other.replica
        if not (
            own and wanted and own.service_id == wanted.service_id and vm.is_serving and not own.is_global
        ):
            raise Conflict(f"{vm.name} cannot stand in for {other.name}")
        if other.state != "pending" or len(state.occupants(own.service_id, wanted.slot)) > 1:
            raise Conflict(f"{other.name} has been placed")
        state.drop_vm(other.id)
        state.put_vm(
            replace(vm, name=other.name, serial=state.version, replica=replace(own, slot=wanted.slot))
        )


def networks_to_address(service: Service) -> list[str]:
    return [use.name for use in service.spec.networks if service.policy.endpoint_mode == "vip"]


class AssignVirtualAddresses(Command, frozen=True, kw_only=True):
    """The service keeps those that it has on networks that it is still on."""

    service_id: str

    def apply(self, state: State, now: float) -> None:
        service = _existing_service(state, self.service_id)
        wanted = networks_to_address(service)
        held = {address.network: address for address in service.virtual_addresses}
        taken = take_addresses(state, (NetworkUse(name=name) for name in wanted if name not in held))
        held.update((address.network, replace(address, card=0)) for address in taken)
        state.put_service(replace(service, virtual_addresses=tuple(held[name] for name in wanted)))


def _end_trial(state: State, vm: Vm) -> None:
    if vm.replica and vm.replica.on_trial:
        state.put_vm(replace(vm, replica=replace(vm.replica, on_trial=False)))


class PassReplica(Command, frozen=True, kw_only=True):
    """It has served for the whole monitoring period, so whatever befalls it now is not the update's fault."""

    vm_id: str

    def apply(self, state: State, now: float) -> None:
        vm = existing_vm(state, self.vm_id)
        if vm.is_in_rotation:
            _end_trial(state, vm)


def rollout_policy(service: Service, rollout: Rollout) -> UpdatePolicy:
    return service.policy.rollback if rollout.is_rollback else service.policy.update


def _under_way(state: State, service_id: str, serial: int) -> tuple[Service, Rollout]:
    service = _existing_service(state, service_id)
    if service.rollout is None or service.rollout.serial != serial or not service.rollout.is_under_way:
        raise Conflict(f"that update of {service.name} is over")
    return service, service.rollout


class FailReplica(Command, frozen=True, kw_only=True):
    """Counts a failure against a rollout, and takes the failure action once there are too many."""

    service_id: str
    serial: int
    vm_id: str
    slots: int  # how many the service has
    message: str

    def apply(self, state: State, now: float) -> None:
        service, rollout = _under_way(state, self.service_id, self.serial)
        vm, policy = existing_vm(state, self.vm_id), rollout_policy(service, rollout)
        if not (vm.replica and vm.replica.on_trial):
            raise Conflict(f"{vm.name} is not on trial")
        _end_trial(state, vm)
        failed = tuple(sorted({*rollout.failed_slots, vm.replica.slot}))
        # A rollback's message goes on saying what caused it.
        cause = rollout.message[:500] if rollout.is_rollback else ""
        message = f"{cause}; then {self.message}" if cause else self.message
        rollout = replace(rollout, failed_slots=failed, message=message)
        if policy.failure_action != "continue" and len(failed) > policy.max_failure_ratio * self.slots:
            if policy.failure_action == "rollback" and not rollout.is_rollback:
                try:
                    return roll_back(state, service, now, because=message)
                except IgniteError as error:
                    rollout = replace(rollout, message=f"{message}; it cannot be rolled back: {error}")
            rollout = replace(rollout, state="rollback_paused" if rollout.is_rollback else "paused")
        return state.put_service(replace(service, rollout=rollout))


class FinishRollout(Command, frozen=True, kw_only=True):
    service_id: str
    serial: int

    def apply(self, state: State, now: float) -> None:
        service, rollout = _under_way(state, self.service_id, self.serial)
        done = replace(
            rollout, state="rollback_completed" if rollout.is_rollback else "completed", finished=now
        )
        state.put_service(replace(service, rollout=done))
