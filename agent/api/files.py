"""Routes about secrets and configs. No route ever answers with a secret."""

from aiohttp import web

from agent.api.exchange import refresh_if_possible, request_id
from agent.api.leavers import await_leavers
from agent.api.routing import Route, delete, get, post
from agent.api.views import natural_order, shown_time
from agent.stored_files import file_command
from agent.vault import Vault
from swarm.api.cluster import UnlockKey
from swarm.api.files import FileRequest, FileView
from swarm.commands.files import RemoveFile, file_users, grants_of
from swarm.lookup import find_file
from swarm.records import FileKind, StoredFile
from swarm.store import Store


def _view(file: StoredFile, users: dict[str, set[str]], data: bytes | None = None) -> FileView:
    return FileView(
        id=file.id,
        name=file.name,
        created=shown_time(file.created),
        labels=file.labels,
        used_by=tuple(sorted(users.get(file.name, ()))),
        data=data,
    )


class FileRoutes:
    def __init__(self, kind: FileKind, store: Store, vault: Vault) -> None:
        self._kind: FileKind = kind
        self._store = store
        self._vault = vault

    def routes(self) -> list[Route]:
        return [
            get(f"/{self._kind}s", self._list, f"List the {self._kind}s"),
            post(f"/{self._kind}s", self._create, f"Create a {self._kind}", status=201),
            get(f"/{self._kind}s/{{file}}", self._inspect, f"Show a {self._kind}"),
            delete(f"/{self._kind}s/{{file}}", self._remove, f"Remove a {self._kind}"),
        ]

    async def _list(self, request: web.Request) -> list[FileView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        files = sorted(state.files(self._kind).values(), key=lambda file: natural_order(file.name))
        users = file_users(state, self._kind)
        return [_view(file, users) for file in files]

    async def _inspect(self, request: web.Request) -> FileView:
        await refresh_if_possible(request, self._store)
        state, kind = self._store.state, self._kind
        file = find_file(state, kind, request.match_info["file"])
        return _view(file, file_users(state, kind), file.content if kind == "config" else None)

    async def _create(self, request: web.Request, body: FileRequest) -> FileView:
        key, kind = request_id(request), self._kind
        await self._store.refresh()
        await self._store.write(await file_command(kind, body, key, self._vault), key)
        return _view(find_file(self._store.state, kind, body.name), {})

    async def _remove(self, request: web.Request) -> None:
        store, kind, key = self._store, self._kind, request_id(request)
        await store.refresh()
        if not store.has_applied(key):
            file = find_file(store.state, kind, request.match_info["file"])
            await await_leavers(
                store, lambda vm: any(g.source == file.name for g in grants_of(vm.spec, kind))
            )
            await store.write(RemoveFile(kind=kind, file=file.id), key)


class UnlockRoutes:
    def __init__(self, store: Store, vault: Vault) -> None:
        self._store = store
        self._vault = vault

    def routes(self) -> list[Route]:
        return [
            get("/swarm/unlock-key", self._show_key, "Show the key that opens the secrets in a backup"),
            post("/swarm/unlock", self._unlock, "Give a restored swarm the key to its secrets"),
        ]

    async def _show_key(self, request: web.Request) -> UnlockKey:
        await refresh_if_possible(request, self._store)
        return UnlockKey(key=(await self._vault.key()).text())

    async def _unlock(self, request: web.Request, body: UnlockKey) -> None:
        await self._vault.unlock(body.key)
