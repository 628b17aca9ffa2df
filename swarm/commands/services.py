"""What users do to services."""

from msgspec.structs import replace

from swarm.commands.admission import check_addresses_suffice, check_name_is_free, pin_spec, settle_ports
from swarm.commands.base import Command
from swarm.commands.volumes import check_mounted_once, volume_names
from swarm.errors import Conflict
from swarm.lookup import find_service
from swarm.records import Definition, Rollout, Service
from swarm.spec_checks import check_placement, check_service_shape
from swarm.specs import Policy, Port, ServiceMode, VmSpec
from swarm.state import State
from swarm.validation import MAX_REPLICAS


def _admit(state: State, service: Service, wanted: Definition) -> Definition:
    check_service_shape(service.mode, service.singleton, wanted)
    check_placement(wanted.policy.placement)  # deciding relies on constraints that can be read
    check_mounted_once(volume_names(replace(service, spec=wanted.spec), 1))
    ports = settle_ports(state, wanted.ports, held=service.ports)
    spec = pin_spec(state, wanted.spec)
    check_addresses_suffice(state, spec, wanted.replicas - service.replicas)
    return replace(wanted, spec=spec, ports=ports)


def definition_of(service: Service) -> Definition:
    return Definition(**{field: getattr(service, field) for field in Definition.__struct_fields__})


def version_of(service: Service) -> int:
    """Changes whenever the definition does: each update and rollback begins a rollout."""
    return (service.rollout.serial if service.rollout else 0) * (MAX_REPLICAS + 1) + service.replicas


def _with_definition(service: Service, definition: Definition) -> Service:
    return replace(service, **{field: getattr(definition, field) for field in Definition.__struct_fields__})


def roll_back(state: State, service: Service, now: float, *, because: str = "") -> None:
    """What a user rolls back can be rolled forward again. What has failed, `because` of something, cannot."""
    if service.previous is None:
        raise Conflict(f"service {service.name} has no earlier version to go back to")
    state.put_service(
        replace(
            _with_definition(service, _admit(state, service, service.previous)),
            previous=None if because else definition_of(service),
            updated=now,
            rollout=Rollout(state="rollback_started", serial=state.version, started=now, message=because),
        )
    )


class CreateService(Command, frozen=True, kw_only=True):
    service_id: str
    name: str
    spec: VmSpec
    replicas: int
    ports: tuple[Port, ...] = ()
    singleton: bool = False
    mode: ServiceMode = "replicated"
    policy: Policy = Policy()

    def apply(self, state: State, now: float) -> None:
        check_name_is_free(state, self.name)
        if self.service_id in state.services:
            raise Conflict(f"service {self.service_id[:12]} exists already")
        empty = Service(
            id=self.service_id,
            name=self.name,
            created=now,
            spec=self.spec,
            replicas=0,
            singleton=self.singleton,
            mode=self.mode,
        )
        wanted = Definition(spec=self.spec, replicas=self.replicas, ports=self.ports, policy=self.policy)
        state.put_service(_with_definition(empty, _admit(state, empty, wanted)))


class UpdateService(Command, frozen=True, kw_only=True):
    """Begins a rollout even if nothing differs, which is how a paused one goes on."""

    service_id: str
    definition: Definition
    version: int | None = None
    force: bool = False

    def apply(self, state: State, now: float) -> None:
        service = find_service(state, self.service_id)
        if self.version not in (None, version_of(service)):
            raise Conflict(f"service {service.name} has changed since it was read; try again")
        present, wanted = definition_of(service), _admit(state, service, self.definition)
        alike = (known for known in (present, service.previous) if known and known.spec == wanted.spec)
        revision = state.version if self.force else next((known.revision for known in alike), state.version)
        wanted = replace(wanted, revision=revision)
        # A version that never finished rolling out is nothing to go back to.
        is_unproven = service.rollout and service.rollout.state in ("updating", "paused") and service.previous
        state.put_service(
            replace(
                _with_definition(service, wanted),
                previous=service.previous if is_unproven or wanted == present else present,
                updated=now,
                rollout=Rollout(state="updating", serial=state.version, started=now),
            )
        )


class RollBackService(Command, frozen=True, kw_only=True):
    service: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        roll_back(state, find_service(state, self.service), now)


class ScaleService(Command, frozen=True, kw_only=True):
    """No rollback undoes it."""

    service: str  # as the user typed it
    replicas: int

    def apply(self, state: State, now: float) -> None:
        service = find_service(state, self.service)
        if service.mode == "global":
            raise Conflict(
                f"{service.name} is global, with one replica on each node; use constraints instead"
            )
        scaled = replace(
            service,
            replicas=self.replicas,
            previous=service.previous and replace(service.previous, replicas=self.replicas),
            updated=now,
        )
        check_service_shape(service.mode, service.singleton, scaled)
        check_addresses_suffice(state, service.spec, self.replicas - service.replicas)
        state.put_service(scaled)


class RemoveService(Command, frozen=True, kw_only=True):
    """Frees the name and the ports at once. The leader then stops and removes the replicas."""

    service: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        state.drop_service(find_service(state, self.service).id)
