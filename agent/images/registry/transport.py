"""HTTP to one registry and to where it points: its token server and its storage. All are untrusted."""

import asyncio
import contextlib
import email.utils
import os
import random
import ssl
import time
from collections.abc import AsyncIterator, Callable, Mapping

import aiohttp
from yarl import URL

from agent.images.registry.proxies import proxy_for
from swarm.errors import InvalidInput, Unavailable

ATTEMPTS = 6
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 60
REDIRECTS = 10
TIMEOUT = aiohttp.ClientTimeout(connect=20, sock_read=120)
INTERRUPTIONS = (aiohttp.ClientError, ConnectionError, TimeoutError)

_REDIRECT_STATUSES = (301, 302, 303, 307, 308)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504, *range(520, 530))

# A function gives the stream anew for each attempt.
Body = bytes | Callable[[], AsyncIterator[bytes]] | None


class Transport:
    def __init__(self, session: aiohttp.ClientSession, registry: str, base: URL, tls: ssl.SSLContext) -> None:
        self.registry = registry
        self.base = base
        self._session = session
        self._tls = tls
        self._has_answered = False

    def resolve(self, origin: URL, location: str) -> URL:
        """An address that a server gave. It stays as it is spelled, since a signature may cover it."""
        with contextlib.suppress(ValueError):
            url = origin.join(URL(location, encoded=True))
            if location and url.host and url.port and url.scheme in ("https", self.base.scheme):
                url.host.encode("idna")  # as the resolver will, whose UnicodeError aiohttp lets through
                return url.with_user(None)
        raise Unavailable(
            f"{self.registry} points to an address that is not valid, or not HTTPS; tell its operator"
        )

    async def send(
        self, method: str, url: URL, headers: Mapping[str, str], body: Body = None
    ) -> aiohttp.ClientResponse:
        """Follows redirects. Credentials go no further than the first URL's scheme, host and port."""
        for _ in range(REDIRECTS + 1):
            response = await self._insist(method, url, headers, body)
            if response.status not in _REDIRECT_STATUSES:
                return response
            response.release()
            target = self.resolve(url, response.headers.get("Location", ""))
            if not same_origin(target, url):
                if isinstance(body, bytes) and method == "POST":
                    raise Unavailable(f"{url.host} redirects a login to another server; tell its operator")
                headers = {name: value for name, value in headers.items() if name != "Authorization"}
            url = target
        raise Unavailable(f"{self.registry} redirects more than {REDIRECTS} times; tell its operator")

    async def _insist(
        self, method: str, url: URL, headers: Mapping[str, str], body: Body
    ) -> aiohttp.ClientResponse:
        proxy = proxy_for(url, os.environ)
        attempt = 0
        while True:
            attempt += 1
            try:
                response = await self._session.request(
                    method,
                    url,
                    headers=headers,
                    data=body() if callable(body) else body,
                    allow_redirects=False,
                    proxy=proxy,
                    ssl=self._tls,
                )
            except INTERRUPTIONS as error:
                # A wrong name or a missing route does not mend itself, and is reported at once.
                is_passing = self._has_answered and not isinstance(error, aiohttp.ClientSSLError)
                if attempt == ATTEMPTS or not is_passing:
                    raise self._explain(error, url, proxy) from None
                await asyncio.sleep(back_off(attempt))
                continue
            self._has_answered = True
            if response.status not in _PASSING_STATUSES or attempt == ATTEMPTS:
                return response
            pause = max(back_off(attempt), retry_after(response.headers.get("Retry-After", "")))
            if pause > LONGEST_PAUSE:
                return response
            response.release()
            await asyncio.sleep(pause)

    def _explain(self, error: Exception, url: URL, proxy: URL | None) -> Unavailable:
        """Never quotes aiohttp, whose messages hold whole URLs, with signatures and the proxy's password."""
        section = f'[registries."{self.registry}"] in the agent\'s configuration'
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            reason = getattr(error.certificate_error, "verify_message", "it is not valid").rstrip(".")
            return Unavailable(
                f"the certificate of {url.host} is not trusted ({reason}); set ca_file under {section}"
            )
        if isinstance(error, aiohttp.ClientSSLError):
            return Unavailable(
                f"{url.host} does not speak TLS; to allow plain HTTP, set plain_http = true under {section}"
            )
        if isinstance(error, aiohttp.ClientHttpProxyError):
            reason = f"it answers {error.status}"
        elif isinstance(error, aiohttp.ClientConnectorDNSError):
            reason = "the name does not resolve"
        elif isinstance(error, TimeoutError):
            reason = "no answer in time"
        elif isinstance(error, OSError) and error.errno:
            reason = os.strerror(error.errno).lower()
        else:
            reason = "the connection broke"
        route = f" through the proxy {proxy.host}" if proxy else ""
        return Unavailable(
            f"{url.host}:{url.port} cannot be reached{route} ({reason}); check the name and the network"
        )


def same_origin(one: URL, other: URL) -> bool:
    return (one.scheme, one.host, one.port) == (other.scheme, other.host, other.port)


def back_off(attempt: int) -> float:
    return FIRST_PAUSE * 2.0 ** (attempt - 1) * random.uniform(0.75, 1.25)


def retry_after(header: str) -> float:
    """Seconds, from a number of them or from a date."""
    with contextlib.suppress(ValueError, OverflowError):
        if header.isdigit():
            return float(header)
        return email.utils.parsedate_to_datetime(header).timestamp() - time.time()
    return 0


async def read_whole(response: aiohttp.ClientResponse, limit: int) -> bytes:
    content = bytearray()
    try:
        async with response:
            async for part in response.content.iter_any():
                content += part
                if len(content) > limit:
                    raise InvalidInput(
                        f"{response.url.host} sent a document of more than {limit:,} bytes; check the name"
                    )
    except INTERRUPTIONS:
        raise Unavailable(f"the connection to {response.url.host} broke; try again") from None
    return bytes(content)
