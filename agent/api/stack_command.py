"""Checks a whole stack, and turns it into the one command that deploys it."""

import graphlib
import itertools
import re
from collections import Counter

from msgspec.structs import replace

from agent.api.networks import network_command
from agent.api.services import service_command
from agent.api.volumes import volume_command
from agent.peers.everyone import Everyone
from agent.stored_files import file_command
from agent.vault import Vault
from swarm.api.files import FileRequest
from swarm.api.services import ServiceRequest
from swarm.api.stacks import MAX_PARTS, StackRequest
from swarm.commands.files import CreateFile
from swarm.commands.services import CreateService
from swarm.commands.stacks import DeployStack, concerning
from swarm.errors import Conflict, InvalidInput, NotFound
from swarm.image_defaults import LABELS
from swarm.lookup import find_image
from swarm.records import FileKind, StoredFile
from swarm.specs import FileGrant
from swarm.store import Store, step_id
from swarm.validation import check_name, check_range

ABSENT_IMAGE = "(yet to be pulled or built)"  # in a dry run, in place of a digest


def _check_outline(body: StackRequest) -> None:
    check_name("stack", body.name)
    check_range("the number of spared services", len(body.spared), 0, 10 * MAX_PARTS)
    for kind in ("services", "networks", "volumes", "secrets", "configs"):
        names = [part.name for part in getattr(body, kind)]
        check_range(f"the number of a stack's {kind}", len(names), 0, MAX_PARTS)
        for name, count in Counter(names).items():
            if count > 1 or not name:
                raise InvalidInput(
                    f"each of a stack's {kind} needs a name of its own, and {name[:80]!r} is none"
                )


def _in_start_order(services: tuple[ServiceRequest, ...]) -> list[ServiceRequest]:
    named = {service.name: service for service in services}
    needs = {service.name: [each.service for each in service.policy.depends_on] for service in services}
    try:
        return [named[name] for name in graphlib.TopologicalSorter(needs).static_order() if name in named]
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))[:300]
        raise InvalidInput(
            f"services wait for one another in a circle: {circle}; remove one depends_on"
        ) from None


class StackCompiler:
    """A secret or config never changes, since replicas and rollbacks rely on it.

    So new content becomes NAME.2, NAME.3 and so on, and the services that name it are updated to that.
    """

    def __init__(self, store: Store, vault: Vault, everyone: Everyone, key: bytes) -> None:
        self._store = store
        self._vault = vault
        self._everyone = everyone
        self._key = key
        self._stored_as: dict[tuple[FileKind, str], str] = {}

    async def compile(self, body: StackRequest) -> DeployStack:
        _check_outline(body)
        ordered = _in_start_order(body.services)
        networks, volumes, files, services = [], [], [], []
        for network in body.networks:
            with concerning("network", network.name):
                is_new = network.name not in self._store.state.networks
                key = step_id(self._key, f"network {network.name}")
                networks.append(await network_command(network, key, self._everyone if is_new else None))
        for volume in body.volumes:
            with concerning("volume", volume.name):
                volumes.append(volume_command(volume, self._key))
        kinds: dict[FileKind, tuple[FileRequest, ...]] = {"secret": body.secrets, "config": body.configs}
        for kind, requests in kinds.items():
            listed = {file.name for file in requests}
            for file in requests:
                with concerning(kind, file.name):
                    files += await self._file(body.name, kind, file, listed)
        for service in ordered:
            with concerning("service", service.name):
                key = step_id(self._key, f"service {service.name}")
                make = self._service_to_rehearse if body.dry_run else self._service
                services.append(await make(service, key))
        return DeployStack(
            stack=body.name,
            networks=tuple(networks),
            volumes=tuple(volumes),
            files=tuple(files),
            services=tuple(services),
            kept_files=tuple((kind, name) for (kind, _), name in self._stored_as.items()),
            prune=body.prune,
            spared=body.spared if body.prune else (),
            restarted=tuple(service.name for service in ordered if service.name in body.restarted),
        )

    async def _service(self, wanted: ServiceRequest, key: bytes) -> CreateService:
        return self._with_stored_names(await service_command(self._store, wanted, key))

    def _digest_if_absent(self, image: str) -> str:
        try:
            find_image(self._store.state, image)
        except NotFound:
            return ABSENT_IMAGE
        return ""

    async def _service_to_rehearse(self, wanted: ServiceRequest, key: bytes) -> CreateService:
        if image := self._digest_if_absent(wanted.image):
            usual = wanted.spec()  # there are no labels yet to take the VM's size from
            wanted = replace(wanted, **{field: getattr(usual, field) for field in LABELS})
        command = await self._service(wanted, key)
        kernel = command.spec.kernel and self._digest_if_absent(command.spec.kernel)
        return replace(command, spec=replace(command.spec, image_digest=image, kernel_digest=kernel))

    async def _content(self, kind: FileKind, file: StoredFile) -> bytes:
        return await self._vault.open_secret(file.name) if kind == "secret" else file.content

    async def _file(
        self, stack: str, kind: FileKind, wanted: FileRequest, listed: set[str]
    ) -> list[CreateFile]:
        stored = self._store.state.files(kind)
        if wanted.name in stored and stored[wanted.name].stack != stack:
            raise Conflict("it exists, and is not this stack's; declare it external, or give it another name")
        pattern = re.compile(rf"{re.escape(wanted.name)}(?:\.([0-9]{{1,9}}))?")
        versions = {
            int(match[1] or 1): file
            for file in stored.values()
            if file.stack == stack and (match := pattern.fullmatch(file.name))
        }
        for file in versions.values():
            if await self._content(kind, file) == wanted.data:
                self._stored_as[kind, wanted.name] = file.name
                return []
        later = (f"{wanted.name}.{number}" for number in itertools.count(max(versions, default=1) + 1))
        free = (name for name in later if name not in stored and name not in listed)
        name = next(free) if versions else wanted.name
        self._stored_as[kind, wanted.name] = name
        key = step_id(self._key, f"{kind} {name}")
        return [await file_command(kind, replace(wanted, name=name), key, self._vault)]

    def _with_stored_names(self, command: CreateService) -> CreateService:
        def renamed(kind: FileKind, grants: tuple[FileGrant, ...]) -> tuple[FileGrant, ...]:
            return tuple(
                replace(
                    g, source=self._stored_as.get((kind, g.source), g.source), target=g.target or g.source
                )
                for g in grants
            )

        spec = command.spec
        return replace(
            command,
            spec=replace(
                spec, secrets=renamed("secret", spec.secrets), configs=renamed("config", spec.configs)
            ),
        )
