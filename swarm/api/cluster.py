import msgspec

from swarm.api import Request


class InitRequest(Request, frozen=True, kw_only=True):
    advertise_address: str = ""


class JoinRequest(Request, frozen=True, kw_only=True):
    address: str
    token: str
    advertise_address: str = ""


class LeaveRequest(Request, frozen=True, kw_only=True):
    force: bool = False


class SwarmUpdateRequest(Request, frozen=True, kw_only=True):
    auto_rebalance: bool | None = None


class Check(msgspec.Struct, frozen=True):
    name: str
    status: str  # ok, warning, failed
    detail: str
    remedy: str = ""

    @classmethod
    def from_error(cls, name: str, status: str, error: Exception | str) -> "Check":
        """Errors are worded as "cause; remedy", and only the cause may hold a semicolon of its own."""
        cause, separator, remedy = str(error).rpartition("; ")
        return cls(name, status, cause, remedy) if separator else cls(name, status, remedy)


class Verdict(msgspec.Struct, frozen=True):
    status: str


class Info(msgspec.Struct, frozen=True):
    version: str
    node_id: str
    name: str
    cluster_id: str
    swarm: bool


class Invitation(msgspec.Struct, frozen=True):
    token: str
    address: str


class SwarmView(msgspec.Struct, frozen=True):
    id: str
    auto_rebalance: bool


class UnlockKey(Request, frozen=True, kw_only=True):
    """GET /swarm/unlock-key answers with it, and POST /swarm/unlock takes it."""

    key: str


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """A line of GET /events?since=&until=, whose times are in seconds since the epoch.

    Without `since` it begins now, and without `until` it never ends. If it breaks off, the last line is
    a `Problem`.
    """

    time: str
    type: str  # node, service, vm, network, volume, secret, config, image or snapshot
    action: str
    id: str
    name: str
    reason: str = ""
    node: str | None = None
    service: str | None = None
