"""The JSON of /api/v1. Programs rely on it: fields are added, never removed or given another meaning."""

import struct

import msgspec

from swarm.records import DEFAULT_STOP_TIMEOUT, Port, VmSpec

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


class MigrateRequest(Request, frozen=True, kw_only=True):
    to: str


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
    ports: tuple[Port, ...]
    command: tuple[str, ...]
    env: tuple[str, ...]
    vcpus: int
    memory_mib: int
    created: str
