import msgspec

from swarm.api import Request

RESERVED_NAMES = ("bridge", "host", "none")  # Docker's --network gives each a meaning of its own


class NetworkRequest(Request, frozen=True, kw_only=True):
    name: str
    subnet: str = ""  # by default a free one
    internal: bool = False
    labels: dict[str, str] = {}


class ConnectRequest(Request, frozen=True, kw_only=True):
    """For /connect, and with `vm` alone for /disconnect."""

    vm: str
    aliases: tuple[str, ...] = ()
    ip: str = ""


class NetworkView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    subnet: str
    gateway: str
    internal: bool
    labels: dict[str, str]
    created: str
    vms: dict[str, str]  # addresses by name; empty in listings
    services: dict[str, str]  # virtual addresses by name; empty in listings
