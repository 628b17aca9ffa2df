"""Answers a registry's challenges: with a password, or with a token from the server that it names."""

import asyncio
import base64
import hashlib
import re
import time
from collections.abc import Iterable, Mapping
from urllib.parse import urlencode

import aiohttp
import msgspec
from yarl import URL

from agent.images.registry.refusals import refusal
from agent.images.registry.transport import Body, Transport, read_whole, same_origin
from swarm.api.images import Credentials
from swarm.errors import InvalidInput, Unavailable

TOKENS_KEPT = 1024
_SHORTEST_LIFE = 60  # what the protocol promises of a token that names none
_LONGEST_LIFE = 3600
_MAX_ANSWER_BYTES = 1 << 20
_CHALLENGE_PART = re.compile(r'([\w-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')


class _Grant(msgspec.Struct):
    token: str | None = None
    access_token: str | None = None
    expires_in: float | None = None


class TokenCache:
    """In memory only. A token serves none but those who bring the credentials that it was granted for."""

    def __init__(self) -> None:
        self._tokens: dict[bytes, tuple[str, float]] = {}

    def get(self, key: bytes) -> str:
        token, expiry = self._tokens.get(key, ("", 0))
        return token if time.monotonic() < expiry else ""

    def put(self, key: bytes, token: str, life: float) -> None:
        self._tokens.pop(key, None)
        self._tokens[key] = token, time.monotonic() + 0.9 * min(life, _LONGEST_LIFE)
        if len(self._tokens) > TOKENS_KEPT:
            del self._tokens[next(iter(self._tokens))]


def parse_challenges(headers: Iterable[str]) -> dict[str, dict[str, str]]:
    """The parameters of each scheme in WWW-Authenticate."""
    challenges: dict[str, dict[str, str]] = {}
    parameters: dict[str, str] = {}
    for part in _CHALLENGE_PART.finditer(",".join(headers)):
        name, quoted, bare = part.groups()
        if quoted is None and bare is None:
            parameters = challenges.setdefault(name.lower(), {})
        else:
            parameters[name.lower()] = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted)
    return challenges


class Session:
    """One user's requests to one registry, within one scope."""

    def __init__(
        self, transport: Transport, tokens: TokenCache, credentials: Credentials, scope: str
    ) -> None:
        self.transport = transport
        self._tokens = tokens
        self._credentials = credentials
        self._scope = scope
        self._key = hashlib.sha256(msgspec.json.encode((transport.registry, scope, credentials))).digest()
        self._authorization = tokens.get(self._key)
        self._answering = asyncio.Lock()

    async def send(
        self, method: str, url: URL, headers: Mapping[str, str] = {}, body: Body = None
    ) -> aiohttp.ClientResponse:
        used = self._authorization
        response = await self._send(method, url, headers, body)
        # A challenge from elsewhere, such as the storage behind a redirect, must not draw credentials.
        if response.status != 401 or not same_origin(response.url, self.transport.base):
            return response
        async with response, self._answering:
            if self._authorization == used:
                challenges = parse_challenges(response.headers.getall("WWW-Authenticate", ()))
                self._authorization = await self._answer(challenges)
        return await self._send(method, url, headers, body)

    async def _send(
        self, method: str, url: URL, headers: Mapping[str, str], body: Body
    ) -> aiohttp.ClientResponse:
        if self._authorization and same_origin(url, self.transport.base):
            headers = {**headers, "Authorization": self._authorization}
        return await self.transport.send(method, url, headers, body)

    async def _answer(self, challenges: Mapping[str, Mapping[str, str]]) -> str:
        if "bearer" not in challenges:
            return self._basic() if "basic" in challenges else ""
        if self._credentials.registry_token:
            return self._bearer(self._credentials.registry_token)
        grant = await self._ask_for_token(challenges["bearer"])
        authorization = self._bearer(grant.token or grant.access_token or "")
        self._tokens.put(self._key, authorization, grant.expires_in or _SHORTEST_LIFE)
        return authorization

    def _basic(self) -> str:
        pair = f"{self._credentials.username}:{self._credentials.password}"
        return "" if pair == ":" else f"Basic {base64.b64encode(pair.encode()).decode()}"

    def _bearer(self, token: str) -> str:
        if not re.fullmatch(r"[!-~]+", token):
            raise InvalidInput(f"the token for {self.transport.registry} is not valid; log in again")
        return f"Bearer {token}"

    async def _ask_for_token(self, challenge: Mapping[str, str]) -> _Grant:
        transport = self.transport
        realm = transport.resolve(transport.base, challenge.get("realm", ""))
        wishes = {"service": challenge.get("service"), "scope": self._scope, "client_id": "ignite"}
        fields = {name: value for name, value in wishes.items() if value}
        if refresh_token := self._credentials.identity_token:
            form = urlencode({**fields, "grant_type": "refresh_token", "refresh_token": refresh_token})
            headers = {"Content-Type": "application/x-www-form-urlencoded"}
            response = await transport.send("POST", realm, headers, form.encode())
        else:
            headers = {"Authorization": basic} if (basic := self._basic()) else {}
            response = await transport.send("GET", realm.update_query(fields), headers)
        if response.status != 200:
            raise await refusal(response, transport.registry, "a token")
        try:
            return msgspec.json.decode(await read_whole(response, _MAX_ANSWER_BYTES), type=_Grant)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise Unavailable(f"{realm.host} answers with no token; tell its operator") from None
