"""Routes about secrets and configs. No route ever answers with a secret."""

from aiohttp import web

from agent.api.exchange import parse, refresh_if_possible, reply, request_id
from agent.api.leavers import await_leavers
from agent.api.views import natural_order, shown_time
from agent.vault import Vault
from swarm.api.cluster import UnlockKey
from swarm.api.files import FileRequest, FileView
from swarm.commands.files import CreateFile, RemoveFile, file_users, grants_of
from swarm.lookup import find_file
from swarm.records import FileKind, StoredFile
from swarm.store import Store
from swarm.validation import MAX_FILE_BYTES, check_labels, check_long_name, check_range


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

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"/{self._kind}s", self._list),
            web.post(f"/{self._kind}s", self._create),
            web.get(f"/{self._kind}s/{{file}}", self._inspect),
            web.delete(f"/{self._kind}s/{{file}}", self._remove),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        files = sorted(state.files(self._kind).values(), key=lambda file: natural_order(file.name))
        users = file_users(state, self._kind)
        return reply(request, [_view(file, users) for file in files])

    async def _inspect(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state, kind = self._store.state, self._kind
        file = find_file(state, kind, request.match_info["file"])
        return reply(
            request, _view(file, file_users(state, kind), file.content if kind == "config" else None)
        )

    async def _create(self, request: web.Request) -> web.Response:
        body, key, kind = await parse(request, FileRequest), request_id(request), self._kind
        check_long_name(kind, body.name)
        check_range(f"the size of a {kind}, in bytes,", len(body.data), 1, MAX_FILE_BYTES)
        check_labels("--label", body.labels)
        content, fingerprint = body.data, b""
        if kind == "secret":
            await self._store.refresh()
            secrets_key = await self._vault.key()
            content, fingerprint = secrets_key.encrypt(body.name, body.data), secrets_key.fingerprint
        command = CreateFile(
            kind=kind,
            file_id=key.hex(),
            name=body.name,
            content=content,
            labels=body.labels,
            fingerprint=fingerprint,
        )
        await self._store.write(command, key)
        return reply(request, _view(find_file(self._store.state, kind, body.name), {}), 201)

    async def _remove(self, request: web.Request) -> web.Response:
        store, kind, key = self._store, self._kind, request_id(request)
        await store.refresh()
        if not store.has_applied(key):
            file = find_file(store.state, kind, request.match_info["file"])
            await await_leavers(
                store, lambda vm: any(g.source == file.name for g in grants_of(vm.spec, kind))
            )
            await store.write(RemoveFile(kind=kind, file=file.id), key)
        return web.Response(status=204)


class UnlockRoutes:
    def __init__(self, store: Store, vault: Vault) -> None:
        self._store = store
        self._vault = vault

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/swarm/unlock-key", self._show_key), web.post("/swarm/unlock", self._unlock)]

    async def _show_key(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        return reply(request, UnlockKey(key=(await self._vault.key()).text()))

    async def _unlock(self, request: web.Request) -> web.Response:
        await self._vault.unlock((await parse(request, UnlockKey)).key)
        return web.Response(status=204)
