"""Checks a whole stack, and turns it into the one command that deploys it."""

import graphlib
import itertools
import re
from collections import Counter

from msgspec.structs import replace

from agent.api.files import file_command
from agent.api.networks import network_command
from agent.api.services import service_command
from agent.api.volumes import volume_command
from agent.peers.everyone import Everyone
from agent.vault import Vault
from swarm.api.files import FileRequest
from swarm.api.stacks import StackRequest
from swarm.commands.files import CreateFile
from swarm.commands.services import CreateService
from swarm.commands.stacks import DeployStack, concerning
from swarm.errors import Conflict, InvalidInput
from swarm.records import FileKind, StoredFile
from swarm.specs import FileGrant
from swarm.store import Store, step_id
from swarm.validation import check_name, check_range

MAX_PARTS = 500


def _check_outline(body: StackRequest) -> None:
    check_name("stack", body.name)
    for kind in ("services", "networks", "volumes", "secrets", "configs"):
        names = [part.name for part in getattr(body, kind)]
        check_range(f"the number of a stack's {kind}", len(names), 0, MAX_PARTS)
        for name, count in Counter(names).items():
            if count > 1 or not name:
                raise InvalidInput(
                    f"each of a stack's {kind} needs a name of its own, and {name[:80]!r} is none"
                )
    order = {service.name: [each.service for each in service.policy.depends_on] for service in body.services}
    try:
        graphlib.TopologicalSorter(order).prepare()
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
            for file in requests:
                with concerning(kind, file.name):
                    files += await self._file(body.name, kind, file)
        for service in body.services:
            with concerning("service", service.name):
                key = step_id(self._key, f"service {service.name}")
                services.append(self._with_stored_names(await service_command(self._store, service, key)))
        return DeployStack(
            stack=body.name,
            networks=tuple(networks),
            volumes=tuple(volumes),
            files=tuple(files),
            services=tuple(services),
            kept_files=tuple((kind, name) for (kind, _), name in self._stored_as.items()),
            prune=body.prune,
        )

    async def _content(self, kind: FileKind, file: StoredFile) -> bytes:
        return await self._vault.open_secret(file.name) if kind == "secret" else file.content

    async def _file(self, stack: str, kind: FileKind, wanted: FileRequest) -> list[CreateFile]:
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
        name = next(name for name in later if name not in stored) if versions else wanted.name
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
