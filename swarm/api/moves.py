import msgspec

from swarm.api import Problem, Request
from swarm.records import MoveLimits
from swarm.teleport.progress import Progress

_LIMITS = MoveLimits()


class MoveRequest(Request, frozen=True, kw_only=True):
    vm: str
    to: str = ""
    max_downtime_ms: int = _LIMITS.max_downtime_ms
    bandwidth: int = _LIMITS.bandwidth
    timeout: float = _LIMITS.timeout


class RebalanceRequest(Request, frozen=True, kw_only=True):
    dry_run: bool = False


class MoveView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    vm: str
    vm_id: str
    source: str
    destination: str | None
    cause: str
    state: str  # queued, copying, committed; then done, failed or cancelled
    reason: str = ""
    requested: str
    finished: str | None = None
    rounds: int | None = None
    bytes: int | None = None
    total_ms: float | None = None
    downtime_ms: float | None = None


class MoveEnded(msgspec.Struct, frozen=True, tag_field="event", tag="ended"):
    move: MoveView


class RebalanceStep(msgspec.Struct, frozen=True):
    vm: str
    source: str
    destination: str
    reason: str
    move: str | None


MoveEvent = Progress | MoveEnded | Problem  # a line of GET /moves/{move}/progress
