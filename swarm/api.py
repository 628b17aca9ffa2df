"""The JSON of /api/v1. Programs rely on it: fields are added, never removed or given another meaning."""

import struct

import msgspec

from swarm.records import DEFAULT_STOP_TIMEOUT, Availability, MoveLimits, Port, VmSpec

PREFIX = "/api/v1"
DEFAULT_SOCKET = "/run/ignite/ignite.sock"
DEFAULT_JOIN_PORT = 7377
STALE_HEADER = "Ignite-Stale"
EXEC_HEADER = "Ignite-Exec-Id"
IDEMPOTENCY_HEADER = "Idempotency-Key"

# Output of `logs` and `exec` is framed as in Docker: stream, three zero bytes, length. The last frame is
# on END_STREAM and holds a `StreamEnd`.
STREAM_HEADER = struct.Struct(">BxxxI")
END_STREAM = 3

_DEFAULTS = VmSpec(image="")
_LIMITS = MoveLimits()


class Request(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class InitRequest(Request, frozen=True, kw_only=True):
    advertise_address: str = ""


class JoinRequest(Request, frozen=True, kw_only=True):
    address: str
    token: str
    advertise_address: str = ""


class WorkloadRequest(Request, frozen=True, kw_only=True):
    image: str
    name: str = ""
    command: tuple[str, ...] = ()
    env: tuple[str, ...] = ()
    vcpus: int = _DEFAULTS.vcpus
    memory_mib: int = _DEFAULTS.memory_mib
    ports: tuple[Port, ...] = ()

    def spec(self) -> VmSpec:
        return VmSpec(
            image=self.image, command=self.command, env=self.env, vcpus=self.vcpus, memory_mib=self.memory_mib
        )


class RunRequest(WorkloadRequest, frozen=True, kw_only=True):
    node: str = ""


class ServiceRequest(WorkloadRequest, frozen=True, kw_only=True):
    replicas: int = 1
    singleton: bool = False


class ScaleRequest(Request, frozen=True, kw_only=True):
    replicas: int


class StopRequest(Request, frozen=True, kw_only=True):
    timeout: int = DEFAULT_STOP_TIMEOUT


class SignalRequest(Request, frozen=True, kw_only=True):
    signal: int


class ExecRequest(Request, frozen=True, kw_only=True):
    command: tuple[str, ...]
    env: tuple[str, ...] = ()
    user: str = ""
    workdir: str = ""
    stdin: bool = False


class MoveRequest(Request, frozen=True, kw_only=True):
    vm: str
    to: str = ""
    max_downtime_ms: int = _LIMITS.max_downtime_ms
    bandwidth: int = _LIMITS.bandwidth
    timeout: float = _LIMITS.timeout


class RebalanceRequest(Request, frozen=True, kw_only=True):
    dry_run: bool = False


class LeaveRequest(Request, frozen=True, kw_only=True):
    force: bool = False


class SwarmUpdateRequest(Request, frozen=True, kw_only=True):
    auto_rebalance: bool | None = None


class NodeUpdateRequest(Request, frozen=True, kw_only=True):
    availability: Availability | None = None


class Problem(msgspec.Struct, frozen=True, tag_field="event", tag="error", omit_defaults=True):
    code: str
    message: str
    exit_code: int | None = None


class StreamEnd(msgspec.Struct, frozen=True):
    exit_code: int | None = None
    error: Problem | None = None


class Check(msgspec.Struct, frozen=True):
    name: str
    status: str  # ok, warning, failed
    detail: str
    remedy: str = ""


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


class NodeView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    address: str
    state: str
    role: str
    availability: str
    cpus: int
    memory_mib: int
    reserved_memory_mib: int
    vms: int
    self: bool
    standing: str


class GuestCpu(msgspec.Struct, frozen=True):
    """What a VM that starts on the node now would get."""

    model: str  # native, or on mixed hardware baseline
    features: tuple[str, ...]
    withheld: tuple[str, ...]  # features of this node that another lacks


class NodeDetails(NodeView, frozen=True, kw_only=True):
    joined: str
    tunnel_address: str
    public_key: str
    accelerator: str | None
    qemu_version: str | None
    processor: str | None
    guest_cpu: GuestCpu | None


class ImageView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    digest: str
    name: str | None
    repository: str | None
    tag: str | None
    size: int
    created: str | None


class VmView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    image: str
    image_digest: str
    state: str
    desired_state: str
    reason: str
    exit_code: int | None
    node: str | None
    moving_to: str | None
    ip: str | None
    service: str | None
    slot: int | None
    ports: tuple[Port, ...]
    command: tuple[str, ...]
    env: tuple[str, ...]
    vcpus: int
    memory_mib: int
    created: str
    started: str | None
    finished: str | None


class ServiceView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    image: str
    image_digest: str
    replicas: int
    running: int
    singleton: bool
    ports: tuple[Port, ...]
    command: tuple[str, ...]
    env: tuple[str, ...]
    vcpus: int
    memory_mib: int
    created: str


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


class DrainView(msgspec.Struct, frozen=True):
    """A VM that is still on a node."""

    vm: str
    status: str  # moving, waiting, stuck, or ended: a VM that does not run stays, with its disk
    reason: str = ""
    failed_move: str | None = None
