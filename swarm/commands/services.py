"""Services and the slots that their replicas fill."""

from msgspec.structs import replace

from swarm.commands.admission import (
    check_addresses_suffice,
    check_name_is_free,
    check_ports_are_free,
    pin_image,
    take_address,
)
from swarm.commands.base import Command
from swarm.errors import Conflict, InvalidInput
from swarm.lookup import find_service
from swarm.records import Replica, Service, Vm
from swarm.specs import Port, VmSpec
from swarm.state import State


def _check_replicas(singleton: bool, replicas: int) -> None:
    if singleton and replicas > 1:
        raise InvalidInput(f"a singleton service has 0 or 1 replicas, not {replicas}")


class CreateService(Command, frozen=True, kw_only=True):
    service_id: str
    name: str
    spec: VmSpec
    replicas: int
    ports: tuple[Port, ...] = ()
    singleton: bool = False

    def apply(self, state: State, now: float) -> None:
        check_name_is_free(state, self.name)
        _check_replicas(self.singleton, self.replicas)
        if self.service_id in state.services:
            raise Conflict(f"service {self.service_id[:12]} exists already")
        check_ports_are_free(state, self.ports)
        spec = pin_image(state, self.spec)
        check_addresses_suffice(state, self.replicas)
        state.put_service(
            Service(
                id=self.service_id,
                name=self.name,
                created=now,
                spec=spec,
                replicas=self.replicas,
                ports=self.ports,
                singleton=self.singleton,
            )
        )


class ScaleService(Command, frozen=True, kw_only=True):
    service: str  # as the user typed it
    replicas: int

    def apply(self, state: State, now: float) -> None:
        service = find_service(state, self.service)
        _check_replicas(service.singleton, self.replicas)
        check_addresses_suffice(state, self.replicas - service.replicas)
        state.put_service(replace(service, replicas=self.replicas))


class RemoveService(Command, frozen=True, kw_only=True):
    """Frees the name and the ports at once. The leader then stops and removes the replicas."""

    service: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        state.drop_service(find_service(state, self.service).id)


class CreateReplica(Command, frozen=True, kw_only=True):
    vm_id: str
    service_id: str
    slot: int
    failures: int = 0
    outwaited: int = 0  # the service's `unconfirmed_end`, whose lease the leader has waited out

    def apply(self, state: State, now: float) -> None:
        service = state.services.get(self.service_id)
        if service is None or not 1 <= self.slot <= service.replicas:
            raise Conflict("the service no longer needs this replica")
        name = f"{service.name}.{self.slot}"
        if self.vm_id in state.vms or state.occupants(service.id, self.slot):
            raise Conflict(f"{name} exists already")
        if service.unconfirmed_end not in (0, self.outwaited):
            raise Conflict(f"the last {name} may still be running")
        replica = Replica(
            service_id=service.id,
            service_name=service.name,
            slot=self.slot,
            singleton=service.singleton,
            failures=self.failures,
        )
        state.put_vm(
            Vm(
                id=self.vm_id,
                name=name,
                created=now,
                serial=state.version,
                spec=service.spec,
                attachments=(take_address(state),),
                replica=replica,
            )
        )
        if service.unconfirmed_end:
            state.put_service(replace(service, unconfirmed_end=0))
