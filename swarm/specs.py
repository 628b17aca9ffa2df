"""What users ask for: a workload, and the policy by which a service runs it.

These appear both in the log and in the API's JSON, by field name. A new field needs a default, and no field
is ever renamed or given another meaning. Times are in seconds.
"""

from typing import Literal

import msgspec

DEFAULT_NETWORK = "default"
DEFAULT_STOP_TIMEOUT = 10


class Record(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """Immutable, so never part of a cycle: the garbage collector need not visit a large state."""


Protocol = Literal["tcp", "udp"]


class Port(Record, frozen=True, kw_only=True):
    """In host mode it is open only on nodes that run a replica, which then sees the client's address."""

    published: int  # in a request, 0 asks for a free one
    target: int
    protocol: Protocol = "tcp"
    mode: Literal["ingress", "host"] = "ingress"


class NetworkUse(Record, frozen=True, kw_only=True):
    name: str
    aliases: tuple[str, ...] = ()


class Mount(Record, frozen=True, kw_only=True):
    type: Literal["volume", "bind", "tmpfs", "anonymous"]  # the last is a directory of the VM's own disk
    source: str = ""  # a volume's name, or a path on the node
    target: str
    read_only: bool = False
    no_copy: bool = False  # leaves an empty volume empty, whatever the image has at `target`
    size_mib: int = 0  # of a tmpfs, or of a volume that does not exist yet; 0 is the default


class FileGrant(Record, frozen=True, kw_only=True):
    """A secret or a config, as a file in the guest."""

    source: str
    target: str = ""  # by default its name; relative to /run/secrets for a secret, and to / for a config
    uid: int = 0
    gid: int = 0
    mode: int = 0o444


class HealthCheck(Record, frozen=True, kw_only=True):
    """As in Docker, an empty or zero value leaves the choice to the image, and then to the defaults."""

    test: tuple[str, ...] = ()  # NONE; CMD and a command's words; or CMD-SHELL and a line for the shell
    interval: float = 0.0
    timeout: float = 0.0
    start_period: float = 0.0
    start_interval: float = 0.0
    retries: int = 0


class SnapshotPolicy(Record, frozen=True, kw_only=True):
    interval: float = 0.0  # 0 takes none
    keep: int = 24


class Workload(Record, frozen=True, kw_only=True):
    image: str
    command: tuple[str, ...] = ()
    env: tuple[str, ...] = ()
    disk_mib: int = 10240
    reserved_millicpus: int = 0
    entrypoint: tuple[str, ...] | None = None  # None keeps the image's, and with it the image's command
    user: str = ""
    workdir: str = ""
    hostname: str = ""
    labels: dict[str, str] = {}
    tty: bool = False
    terminal_size: tuple[int, int] = (0, 0)  # rows and columns at the start
    stdin: bool = False
    networks: tuple[NetworkUse, ...] = (NetworkUse(name=DEFAULT_NETWORK),)
    mounts: tuple[Mount, ...] = ()
    secrets: tuple[FileGrant, ...] = ()
    configs: tuple[FileGrant, ...] = ()
    healthcheck: HealthCheck = HealthCheck()
    stop_signal: str = ""
    stop_grace_period: int = DEFAULT_STOP_TIMEOUT
    drain_period: int = 10  # the longest that a replica's open connections put its stop signal off
    cold_boot: bool = False


class VmSpec(Workload, frozen=True, kw_only=True):
    """A workload, with what its user may leave to the image settled."""

    vcpus: int = 1
    memory_mib: int = 512
    iops_limit: int = 0  # 0 is no limit
    kernel: str = ""  # an image that holds a kernel and its modules; by default the node's own
    snapshots: SnapshotPolicy = SnapshotPolicy()
    # Both are pinned when the spec enters the state.
    image_digest: str = ""
    kernel_digest: str = ""

    @property
    def has_shares(self) -> bool:
        return any(mount.type == "bind" for mount in self.mounts)


class Placement(Record, frozen=True, kw_only=True):
    constraints: tuple[str, ...] = ()  # such as node.labels.zone==east
    spread_over: tuple[str, ...] = ()  # such as node.labels.zone; the first counts most
    max_per_node: int = 0  # 0 is no limit


class RestartPolicy(Record, frozen=True, kw_only=True):
    condition: Literal["any", "on-failure", "none"] = "any"
    delay: float = 0.0  # the shortest pause; failures in a row lengthen it
    max_attempts: int = 0  # in a row; 0 is no limit
    window: float = 0.0  # a run that lasts this long starts the count afresh; 0 is the default


class UpdatePolicy(Record, frozen=True, kw_only=True):
    parallelism: int = 1  # 0 is all at once
    delay: float = 0.0
    order: Literal["stop-first", "start-first"] = "stop-first"
    monitor: float = 5.0
    failure_action: Literal["pause", "continue", "rollback"] = "pause"
    max_failure_ratio: float = 0.0


class Dependency(Record, frozen=True, kw_only=True):
    service: str
    condition: Literal["started", "healthy", "completed"] = "started"


class Policy(Record, frozen=True, kw_only=True):
    """What can change about a service without replacing its replicas."""

    labels: dict[str, str] = {}
    placement: Placement = Placement()
    restart: RestartPolicy = RestartPolicy()
    update: UpdatePolicy = UpdatePolicy()
    rollback: UpdatePolicy = UpdatePolicy()
    endpoint_mode: Literal["vip", "dnsrr"] = "vip"
    depends_on: tuple[Dependency, ...] = ()


ServiceMode = Literal["replicated", "global"]
