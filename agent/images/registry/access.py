"""How this node reaches each registry: the scheme, whom it trusts, and the tokens that it has been given."""

import asyncio
import contextlib
import os
import re
import ssl
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

import aiohttp
from yarl import URL

from agent.config import RegistryConfig
from agent.images.registry.auth import Session, TokenCache
from agent.images.registry.proxies import proxy_for
from agent.images.registry.refusals import refusal
from agent.images.registry.repository import Repository
from agent.images.registry.transport import TIMEOUT, Transport
from swarm.api.images import Credentials
from swarm.errors import HostError, InvalidInput, Unavailable
from swarm.references import DEFAULT_REGISTRY, Location, normalize_registry, registry_host

_HEADERS = {"User-Agent": "ignite", "Accept-Encoding": "identity"}
_DEFAULT_ROUTES = {"route": r"^\S+\t0{8}\t", "ipv6_route": r"^0{32} 0[01] (?!.* lo$)"}


class Registries:
    def __init__(self, settings: Mapping[str, RegistryConfig]) -> None:
        self._settings = {normalize_registry(name): section for name, section in settings.items()}
        self._tokens = TokenCache()

    @contextlib.asynccontextmanager
    async def repository(
        self, location: Location, credentials: Credentials, actions: str = "pull"
    ) -> AsyncIterator[Repository]:
        async with self._transport(location.registry) as transport:
            scope = f"repository:{location.path}:{actions}"
            yield Repository(Session(transport, self._tokens, credentials, scope), location.path)

    async def check_login(self, registry: str, credentials: Credentials) -> None:
        async with self._transport(registry) as transport:
            session = Session(transport, TokenCache(), credentials, "")
            async with await session.send("GET", transport.base.with_path("/v2/")) as response:
                if response.status != 200:
                    raise await refusal(response, transport.registry, "its API")

    @contextlib.asynccontextmanager
    async def _transport(self, registry: str) -> AsyncIterator[Transport]:
        registry = normalize_registry(registry)
        settings = self._settings.get(registry, RegistryConfig())
        try:
            base = URL(f"{'http' if settings.plain_http else 'https'}://{registry_host(registry)}")
            (base.host or "").encode("idna")
        except ValueError:
            raise InvalidInput(f"{registry[:100]!r} is not a valid host and port; check the name") from None
        # A mistyped name leads to the default registry. Without a route, the resolver would stall on it.
        if registry == DEFAULT_REGISTRY and not proxy_for(base, os.environ) and not _has_default_route():
            raise Unavailable(f"this node has no route to {registry}; `ign load -i FILE` adds an image")
        tls = await asyncio.to_thread(_tls_context, settings.ca_file)
        async with aiohttp.ClientSession(
            headers=_HEADERS,
            timeout=TIMEOUT,
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            max_field_size=1 << 16,  # signed URLs are long
            read_bufsize=1 << 20,
        ) as session:
            yield Transport(session, registry, base, tls)


def _has_default_route() -> bool:
    for table, pattern in _DEFAULT_ROUTES.items():
        with contextlib.suppress(FileNotFoundError), Path("/proc/net", table).open() as routes:
            if any(re.match(pattern, route) for route in routes):
                return True
    return False


def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Made for each use, so that a new CA needs no restart."""
    context = ssl.create_default_context()
    if ca_file is not None:
        try:
            context.load_verify_locations(ca_file)
        except OSError as error:
            reason = "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else error.strerror
            raise HostError(f"cannot use {ca_file} ({reason}); mend the agent's ca_file") from None
    return context
