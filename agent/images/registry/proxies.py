"""The proxy variables, read as Docker reads them. aiohttp's reading would also send the agent's .netrc."""

import contextlib
import ipaddress
from collections.abc import Mapping

from yarl import URL

from swarm.errors import HostError


def proxy_for(url: URL, environment: Mapping[str, str]) -> URL | None:
    def variable(name: str) -> str:
        return environment.get(name.upper()) or environment.get(name, "")

    text = variable(f"{url.scheme}_proxy").strip()
    exceptions = ["localhost", "127.0.0.0/8", "::1", *variable("no_proxy").lower().replace(",", " ").split()]
    if not text or any(_matches(url, exception) for exception in exceptions):
        return None
    with contextlib.suppress(ValueError):
        proxy = URL(text if "://" in text else f"http://{text}")
        if proxy.scheme in ("http", "https") and proxy.host:
            return proxy
    # Its value may hold a password, so it is not shown.
    raise HostError(f"the agent's {url.scheme.upper()}_PROXY is not an http:// or https:// URL; mend it")


def _matches(url: URL, exception: str) -> bool:
    host = url.host or ""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(exception, strict=False)
    name = exception.removesuffix(f":{url.port}").strip("[]").removeprefix("*")
    return exception == "*" or host == name or host.endswith(name if name.startswith(".") else f".{name}")
