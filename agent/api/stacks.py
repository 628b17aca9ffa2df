"""Routes about stacks."""

import asyncio
from collections.abc import Iterator

import msgspec
from aiohttp import web

from agent.api.exchange import flag, refresh_if_possible, request_id
from agent.api.leavers import await_leavers
from agent.api.routing import Route, delete, get, post
from agent.api.stack_command import ABSENT_IMAGE, StackCompiler
from agent.peers.everyone import Everyone
from agent.vault import Vault
from swarm.api.stacks import FieldChange, StackChange, StackRequest, StackView
from swarm.commands.stacks import DeployStack, RemoveStack
from swarm.errors import NotFound
from swarm.images import Blob, Image, ImageConfig
from swarm.journal import Change
from swarm.records import Network, Service, StoredFile, StoredImage, Vm, Volume
from swarm.state import State, Tables
from swarm.store import Store, step_id
from swarm.tasks import uninterrupted

_PARTS = ("services", "networks", "volumes", "secrets", "configs")
_Part = Service | Network | Volume | StoredFile
_STAND_IN = StoredImage(
    image=Image(ABSENT_IMAGE, "", Blob("", 0), Blob("", 0), ImageConfig(cmd=("unknown",))),
    origin="",
    loaded=0,
)


def _stacks(state: State) -> dict[str, StackView]:
    members: dict[str, dict[str, list[str]]] = {}
    for table in _PARTS:
        for record in getattr(state, table).values():
            if record.stack:
                members.setdefault(record.stack, {part: [] for part in _PARTS})[table].append(record.name)
    return {
        name: StackView(name=name, **{table: tuple(sorted(names)) for table, names in parts.items()})
        for name, parts in sorted(members.items())
    }


def _differences(old: object, new: object, path: str) -> Iterator[FieldChange]:
    if isinstance(old, msgspec.Struct) and isinstance(new, msgspec.Struct):
        for field in old.__struct_fields__:
            yield from _differences(getattr(old, field), getattr(new, field), f"{path}.{field}".lstrip("."))
    elif old != new:
        yield FieldChange(field=path, old=old, new=new)


def _changed_fields(old: _Part, new: _Part) -> Iterator[FieldChange]:
    if isinstance(old, Service) and isinstance(new, Service):
        yield from _differences(old.spec, new.spec, "")
    for field in ("replicas", "ports", "policy", "labels"):
        yield from _differences(getattr(old, field, None), getattr(new, field, None), field)


def _net_changes(changes: list[Change]) -> list[StackChange]:
    first: dict[tuple[str, str], Change] = {}
    last: dict[tuple[str, str], Change] = {}
    for change in changes:
        first.setdefault((change.table, change.key), change)
        last[change.table, change.key] = change
    found = []
    for key, change in first.items():
        old, new, kind = change.before, last[key].after, change.table.removesuffix("s")
        if isinstance(old, _Part) and isinstance(new, _Part):
            if fields := tuple(_changed_fields(old, new)):
                found.append(StackChange(kind=kind, name=new.name, action="update", fields=fields))
            elif isinstance(old, Service) and isinstance(new, Service) and old.revision != new.revision:
                found.append(StackChange(kind=kind, name=new.name, action="restart"))
        elif isinstance(record := new or old, _Part):
            found.append(StackChange(kind=kind, name=record.name, action="create" if new else "remove"))
    return found


def _rehearse(tables: Tables, command: DeployStack) -> list[StackChange]:
    state = State(tables)
    state.version += 1
    state.images[ABSENT_IMAGE] = _STAND_IN
    with state.journal.apart() as changes:
        command.apply(state, 0)
    return _net_changes(changes)


class StackRoutes:
    def __init__(self, store: Store, vault: Vault, everyone: Everyone) -> None:
        self._store = store
        self._vault = vault
        self._everyone = everyone

    def routes(self) -> list[Route]:
        return [
            get("/stacks", self._list, "List the stacks"),
            post("/stacks", self._deploy, "Deploy a stack, wholly or not at all, and say what changed"),
            get("/stacks/{stack}", self._inspect, "Show a stack"),
            delete("/stacks/{stack}", self._remove, "Remove a stack", query={"volumes": bool, "spared": str}),
        ]

    async def _list(self, request: web.Request) -> list[StackView]:
        await refresh_if_possible(request, self._store)
        return list(_stacks(self._store.state).values())

    def _find(self, request: web.Request) -> StackView:
        name = request.match_info["stack"]
        if stack := _stacks(self._store.state).get(name):
            return stack
        raise NotFound(f"no such stack: {name[:200]!r}; `ign stack ls` lists them")

    async def _inspect(self, request: web.Request) -> StackView:
        await refresh_if_possible(request, self._store)
        return self._find(request)

    async def _deploy(self, request: web.Request, body: StackRequest) -> list[StackChange]:
        store, key = self._store, request_id(request)
        await store.refresh()
        if store.has_applied(key) and not body.dry_run:
            return []
        command = await StackCompiler(store, self._vault, self._everyone, key).compile(body)
        changes = await asyncio.to_thread(_rehearse, store.state.tables(), command)
        if changes and not body.dry_run:
            await store.write(command, key)
        return changes

    async def _remove(self, request: web.Request) -> list[StackChange]:
        store, key, volumes = self._store, request_id(request), flag(request, "volumes")
        await store.refresh()
        if store.has_applied(step_id(key, "rest")):
            return []
        before = self._find(request)
        spared = tuple(name for name in before.services if name in request.query.get("spared", "").split(","))
        command = RemoveStack(stack=before.name, volumes=volumes, spared=spared)
        await uninterrupted(self._take_down(command, key))
        left = _stacks(store.state).get(before.name)
        return [
            StackChange(
                kind=table.removesuffix("s"),
                name=name,
                action="keep" if left and name in getattr(left, table) else "remove",
            )
            for table in _PARTS
            for name in getattr(before, table)
            if (volumes or table != "volumes") and not (table == "services" and name in spared)
        ]

    async def _take_down(self, command: RemoveStack, key: bytes) -> None:
        store = self._store
        await store.write(command, key)

        def is_leaving(vm: Vm) -> bool:
            replica = vm.replica
            return bool(
                replica and replica.stack == command.stack and replica.service_name not in command.spared
            )

        await await_leavers(store, is_leaving)
        present = tuple(each.name for each in store.state.services.values() if each.stack == command.stack)
        if set(present) <= set(command.spared):  # else it has been deployed again meanwhile
            await store.write(command, step_id(key, "rest"))
