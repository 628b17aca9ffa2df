"""Stacks. One is whatever carries its name, and it changes by a single command: wholly, or not at all."""

import contextlib
from collections.abc import Iterator

from msgspec.structs import replace

from swarm.commands.admission import CHOSEN_PORTS, pin_spec
from swarm.commands.base import Command
from swarm.commands.files import CreateFile, RemoveFile, grants_of
from swarm.commands.networks import CreateNetwork, RemoveNetwork
from swarm.commands.services import CreateService, UpdateService, definition_of
from swarm.commands.volumes import CreateVolume, RemoveVolume
from swarm.errors import Conflict, IgniteError, error_from_code
from swarm.records import Definition, FileKind, Service
from swarm.specs import Port
from swarm.state import State
from swarm.templates import placeholders
from swarm.validation import check_name, parse_subnet

FILE_KINDS: tuple[FileKind, ...] = ("secret", "config")


@contextlib.contextmanager
def concerning(kind: str, name: str) -> Iterator[None]:
    """Makes an error say which part of the stack it is about."""
    try:
        yield
    except IgniteError as error:
        raise error_from_code(error.code, f"{kind} {name[:80]}: {error}") from None


def _same_choices(wanted: tuple[Port, ...], held: tuple[Port, ...]) -> tuple[Port, ...]:
    """A port that the swarm has chosen once stays."""
    asked = {(port.published, port.protocol) for port in wanted}
    spare: dict[Port, list[Port]] = {}
    for port in reversed(held):
        if port.published in CHOSEN_PORTS and (port.published, port.protocol) not in asked:
            spare.setdefault(replace(port, published=0), []).append(port)
    return tuple(spare[port].pop() if spare.get(port) else port for port in wanted)


def _remove_unused(state: State, stack: str, keep: set[tuple[str, str]], now: float) -> None:
    commands: list[Command] = [
        RemoveNetwork(network=network.name)
        for network in state.networks.values()
        if network.stack == stack and ("network", network.name) not in keep
    ]
    for kind in FILE_KINDS:
        owned = (file for file in state.files(kind).values() if file.stack == stack)
        commands += [RemoveFile(kind=kind, file=file.name) for file in owned if (kind, file.name) not in keep]
    for command in commands:
        with contextlib.suppress(Conflict):
            command.apply(state, now)


class DeployStack(Command, frozen=True, kw_only=True):
    """Makes what is missing, updates what differs, and leaves the rest alone."""

    stack: str
    networks: tuple[CreateNetwork, ...] = ()
    volumes: tuple[CreateVolume, ...] = ()
    files: tuple[CreateFile, ...] = ()  # only new ones
    kept_files: tuple[tuple[FileKind, str], ...] = ()  # all that the stack lists
    services: tuple[CreateService, ...] = ()
    prune: bool = False
    spared: tuple[str, ...] = ()  # services that `prune` leaves
    restarted: tuple[str, ...] = ()  # services whose replicas are replaced even if nothing differs

    def apply(self, state: State, now: float) -> None:
        check_name("stack", self.stack)
        with state.all_or_nothing():
            for network in self.networks:
                with concerning("network", network.name):
                    self._provide_network(state, network, now)
            for volume in self.volumes:
                with concerning("volume", volume.name):
                    self._provide_volume(state, volume, now)
            for file in self.files:
                file.apply(state, now)
                files = state.files(file.kind)
                files[file.name] = replace(files[file.name], stack=self.stack)
            listed = {*self.spared, *(service.name for service in self.services)}
            for service in self._own_services(state) if self.prune else ():
                if service.name not in listed:
                    state.drop_service(service.id)
            self._free_shared_volumes(state)
            self._provide_services(state, now)
            _remove_unused(state, self.stack, self._still_needed(state), now)

    def _own_services(self, state: State) -> list[Service]:
        return [service for service in state.services.values() if service.stack == self.stack]

    def _still_needed(self, state: State) -> set[tuple[str, str]]:
        """Beyond what is in use: what the stack lists, and what a rollback would ask for."""
        needed = {("network", network.name) for network in self.networks}
        needed |= set(self.kept_files)
        for spec in (service.previous.spec for service in self._own_services(state) if service.previous):
            needed |= {("network", use.name) for use in spec.networks}
            needed |= {(kind, grant.source) for kind in FILE_KINDS for grant in grants_of(spec, kind)}
        return needed

    def _provide_network(self, state: State, wanted: CreateNetwork, now: float) -> None:
        existing = state.networks.get(wanted.name)
        if existing is None:
            wanted.apply(state, now)
            state.networks[wanted.name] = replace(state.networks[wanted.name], stack=self.stack)
            return
        if existing.stack != self.stack:
            raise Conflict("it exists, and is not this stack's; declare it external, or give it another name")
        subnet = str(parse_subnet(wanted.subnet)) if wanted.subnet else existing.subnet
        if (existing.subnet, existing.internal) != (subnet, wanted.internal):
            raise Conflict("its subnet and `internal` cannot change; rename it, or remove the stack first")
        if existing.labels != wanted.labels:
            state.networks[wanted.name] = replace(existing, labels=wanted.labels)

    def _provide_volume(self, state: State, wanted: CreateVolume, now: float) -> None:
        is_new = state.volume_named(wanted.name) is None
        wanted.apply(state, now)
        if is_new and (volume := state.volume_named(wanted.name)):
            state.put_volume(replace(volume, stack=self.stack))

    def _free_shared_volumes(self, state: State) -> None:
        """A job that runs again needs its volume, which a service that waits for the job would never let go.

        So that service is made anew. The services are listed in the order in which they start.
        """
        present = {service.name: service for service in self._own_services(state)}
        claimed: set[str] = set()
        for wanted in self.services:
            volumes = {
                mount.source
                for mount in wanted.spec.mounts
                if mount.type == "volume" and not placeholders(mount.source)
            }
            existing = present.get(wanted.name)
            if existing and not claimed.isdisjoint(volumes):
                state.drop_service(existing.id)
            elif existing and volumes and wanted.name not in self.restarted:
                with concerning("service", wanted.name):
                    if pin_spec(state, wanted.spec) == existing.spec and wanted.replicas <= existing.replicas:
                        continue
            claimed |= volumes

    def _provide_services(self, state: State, now: float) -> None:
        """One that is refused gets a second try, since a later one may give up the port that it wants."""
        refused = []
        for wanted in self.services:
            try:
                self._provide_service(state, wanted, now)
            except IgniteError:
                refused.append(wanted)
        for wanted in refused:
            with concerning("service", wanted.name):
                self._provide_service(state, wanted, now)

    def _provide_service(self, state: State, wanted: CreateService, now: float) -> None:
        existing = state.services.get(state.name_owners.get(wanted.name.lower(), ""))
        if existing and existing.stack == self.stack:
            if (existing.mode, existing.singleton) == (wanted.mode, wanted.singleton):
                definition = Definition(
                    spec=pin_spec(state, wanted.spec),
                    replicas=wanted.replicas,
                    ports=_same_choices(wanted.ports, existing.ports),
                    policy=wanted.policy,
                    revision=existing.revision,
                )
                force = wanted.name in self.restarted
                if force or definition != definition_of(existing):
                    update = UpdateService(service_id=existing.id, definition=definition, force=force)
                    update.apply(state, now)
                return
            state.drop_service(existing.id)
        wanted.apply(state, now)
        state.put_service(replace(state.services[wanted.service_id], stack=self.stack))


class RemoveStack(Command, frozen=True, kw_only=True):
    """Leaves what is in use. So it is given again once the replicas have stopped."""

    stack: str
    volumes: bool = False
    spared: tuple[str, ...] = ()  # services that stay

    def apply(self, state: State, now: float) -> None:
        check_name("stack", self.stack)
        for service in list(state.services.values()):
            if service.stack == self.stack and service.name not in self.spared:
                state.drop_service(service.id)
        _remove_unused(state, self.stack, set(), now)
        for volume in list(state.volumes.values()):
            if self.volumes and volume.stack == self.stack:
                with contextlib.suppress(Conflict):
                    RemoveVolume(volume=volume.name).apply(state, now)
