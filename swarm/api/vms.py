from collections.abc import Mapping

import msgspec

from swarm.api import Request
from swarm.image_defaults import sizing
from swarm.specs import Port, RestartPolicy, SnapshotPolicy, VmSpec, Workload


class WorkloadRequest(Workload, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str = ""
    ports: tuple[Port, ...] = ()
    # None leaves each to the image, and then to the defaults.
    vcpus: int | None = None
    memory_mib: int | None = None
    iops_limit: int | None = None
    kernel: str | None = None
    snapshots: SnapshotPolicy | None = None

    def spec(self, image_labels: Mapping[str, str] | None = None) -> VmSpec:
        fields = msgspec.structs.asdict(self)
        own = {field: fields[field] for field in Workload.__struct_fields__}
        return VmSpec(**own, **sizing(fields, image_labels or {}))


class RunRequest(WorkloadRequest, frozen=True, kw_only=True):
    node: str = ""  # with a host path among the mounts, the default is the node that is asked
    restart: RestartPolicy | None = None
    auto_remove: bool = False
    attach: bool = False  # the caller is about to read the output, so `auto_remove` waits for that


class StopRequest(Request, frozen=True, kw_only=True):
    """For /stop and /restart."""

    timeout: int | None = None  # by default the VM's own grace period


class SignalRequest(Request, frozen=True, kw_only=True):
    """For /signal, and for /kill, which also keeps a restart policy from undoing a SIGKILL."""

    signal: int


class ExitView(msgspec.Struct, frozen=True, kw_only=True):
    """The answer to POST /vms/{vm}/wait."""

    exit_code: int | None
    reason: str


class VmView(VmSpec, frozen=True, kw_only=True):
    id: str
    name: str
    # pending, starting, running, paused, hibernated, stopping, restarting, unreachable, exited, failed, lost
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
    created: str
    started: str | None
    finished: str | None
    addresses: dict[str, str] = {}  # by network
    health: str | None = None  # starting, healthy or unhealthy, if it has a health check
    ready: bool = True  # whether it is given new connections
    up_to_date: bool = True  # whether a replica has its service's present spec
    restart: RestartPolicy | None = None
    restarts: int = 0
    auto_remove: bool = False
