"""The records of the replicated state.

They are stored in the Raft log and its snapshots by field name. A new field needs a default, and no
field is ever renamed or given another meaning.
"""

from typing import Literal

import msgspec

from swarm.images import Image

DEFAULT_NETWORK = "default"
DEFAULT_STOP_TIMEOUT = 10


class Record(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """Immutable, so never part of a cycle: the garbage collector need not visit a large state."""


class Cluster(Record, frozen=True, kw_only=True):
    id: str
    created: float
    node_subnet: str
    underlay_mtu: int
    # Both are empty until `swarm init`.
    signing_seed: bytes = b""
    join_secret: bytes = b""
    auto_rebalance: bool = False

    @property
    def is_swarm(self) -> bool:
        return bool(self.signing_seed)


class NodeFacts(Record, frozen=True, kw_only=True):
    """What a node says about itself."""

    name: str
    address: str
    join_port: int
    wireguard_port: int
    public_key: str
    cpus: int
    memory_mib: int


class Platform(Record, frozen=True, kw_only=True):
    """What a node offers to its guests, or what one running guest relies on."""

    contract_version: int
    vmm_version: str
    accelerator: str
    # "native" is all that `host_cpu` or the emulator has. "baseline" is a generic CPU with `cpu_features`.
    cpu_model: Literal["native", "baseline"]
    host_cpu: str  # empty unless guests see it
    cpu_vendor: str
    cpu_features: tuple[str, ...]
    tsc_khz: int  # under TCG, where the guest's clock is the host's TSC; else 0


Availability = Literal["active", "pause", "drain"]
# A leaving node is released once it has no vote, and removed a moment later. An excluded one was not the
# survivor of a recovery: it has no tunnel and no part in Raft until it joins again.
Standing = Literal["member", "leaving", "released", "excluded"]


class Node(Record, frozen=True, kw_only=True):
    id: str
    number: int  # fixes its addresses inside the overlay
    facts: NodeFacts
    joined: float
    state: Literal["ready", "down"]
    availability: Availability = "active"
    standing: Standing = "member"
    platform: str = ""  # a key of the table of platforms

    @property
    def name(self) -> str:
        return self.facts.name


class Network(Record, frozen=True, kw_only=True):
    name: str
    vni: int
    subnet: str
    last_address: str = ""  # allocation goes on from here, so a freed address rests as long as it can


class StoredImage(Record, frozen=True, kw_only=True):
    image: Image
    origin: str  # the node that loaded it
    loaded: float


class Port(Record, frozen=True, kw_only=True):
    published: int
    target: int
    protocol: Literal["tcp"] = "tcp"


class VmSpec(Record, frozen=True, kw_only=True):
    image: str
    image_digest: str = ""  # pinned when the spec enters the state
    command: tuple[str, ...] = ()
    env: tuple[str, ...] = ()
    vcpus: int = 1
    memory_mib: int = 512
    disk_mib: int = 10240


class Service(Record, frozen=True, kw_only=True):
    id: str
    name: str
    created: float
    spec: VmSpec
    replicas: int
    ports: tuple[Port, ...] = ()
    singleton: bool = False
    # If not 0, the state's version when the singleton was written off without word that it had stopped.
    unconfirmed_end: int = 0


class Attachment(Record, frozen=True, kw_only=True):
    network: str
    address: str


class MoveLimits(Record, frozen=True, kw_only=True):
    max_downtime_ms: int = 100
    bandwidth: int = 0  # bytes a second; 0 is no limit
    timeout: float = 3600


class Move(Record, frozen=True, kw_only=True):
    """A teleport that has not ended.

    queued: waits for its turn. admitted: has a destination, with room reserved. copying: one process on
    the source has claimed it. committed: the VM belongs to the destination, and the source keeps its
    paused copy until the destination has resumed its own.
    """

    id: str
    source: str
    destination: str  # may be empty while queued: the scheduler then chooses
    requested: float
    serial: int
    cause: Literal["request", "drain", "rebalance"]
    limits: MoveLimits
    stage: Literal["queued", "admitted", "copying", "committed"] = "queued"


class MoveFigures(Record, frozen=True, kw_only=True):
    rounds: int
    bytes: int
    total_ms: float
    downtime_ms: float  # from the source's pause until it hears that the destination has resumed


MoveOutcome = Literal["done", "failed", "cancelled"]


class PastMove(Record, frozen=True, kw_only=True):
    """Holds names, since the VM and the nodes may be gone."""

    move: Move
    vm_id: str
    vm_name: str
    source_name: str
    destination_name: str
    finished: float
    outcome: MoveOutcome
    reason: str = ""
    figures: MoveFigures | None = None


class Replica(Record, frozen=True, kw_only=True):
    service_id: str
    service_name: str
    slot: int
    singleton: bool = False
    failures: int = 0  # predecessors in this slot that ended soon after they were made, in a row


VmState = Literal["pending", "starting", "running", "exited", "failed", "lost"]


class Vm(Record, frozen=True, kw_only=True):
    """`state` only moves forward: pending, starting, running, then one of the three ends."""

    id: str
    name: str
    created: float
    serial: int  # the state's version at creation: orders VMs without trusting any clock
    spec: VmSpec
    attachments: tuple[Attachment, ...]
    ports: tuple[Port, ...] = ()
    replica: Replica | None = None
    wanted_node: str = ""
    node_id: str = ""
    epoch: int = 0  # counts committed moves; only the copy of this epoch on `node_id` may run
    move: Move | None = None
    failed_move: str = ""  # the id of its latest move, if that failed or was cancelled
    platform: str = ""  # a key of the table of platforms, once it has run
    desired: Literal["running", "stopped"] = "running"
    stop_timeout: int = DEFAULT_STOP_TIMEOUT
    state: VmState = "pending"
    reason: str = ""
    exit_code: int | None = None
    started: float | None = None
    finished: float | None = None

    @property
    def hostname(self) -> str:
        """As in Docker. A name like web.1 would make resolvers take "1" for a search domain."""
        return self.id[:12]

    @property
    def has_ended(self) -> bool:
        return self.state in ("exited", "failed", "lost")

    @property
    def is_wanted(self) -> bool:
        return self.desired == "running" and not self.has_ended

    @property
    def is_singleton(self) -> bool:
        return self.replica is not None and self.replica.singleton

    @property
    def is_serving(self) -> bool:
        return self.desired == "running" and self.state == "running"
