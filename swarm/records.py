"""The records of the replicated state.

They are stored in the Raft log and its snapshots by field name. A new field needs a default, and no
field is ever renamed or given another meaning.
"""

from typing import Literal

from swarm.images import Image
from swarm.snapshots import Operation, Restore, Setback
from swarm.specs import DEFAULT_STOP_TIMEOUT, Policy, Port, Record, RestartPolicy, ServiceMode, VmSpec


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
    level: int = 1  # which commands its release can apply
    sealing_key: str = ""  # public, in base64: what its copy of the key to the secrets is sealed with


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
    labels: dict[str, str] = {}

    @property
    def name(self) -> str:
        return self.facts.name


class Network(Record, frozen=True, kw_only=True):
    name: str
    vni: int
    subnet: str
    last_address: str = ""  # allocation goes on from here, so a freed address rests as long as it can
    id: str = ""  # the default network has none of its own
    created: float = 0.0
    internal: bool = False  # its VMs reach nothing beyond it
    labels: dict[str, str] = {}
    stack: str = ""


class StoredImage(Record, frozen=True, kw_only=True):
    image: Image
    origin: str  # the node that loaded it
    loaded: float


class Volume(Record, frozen=True, kw_only=True):
    id: str
    name: str
    created: float
    size_mib: int
    labels: dict[str, str] = {}
    node_id: str = ""  # where its disk is: chosen by the first VM that is placed with it, and moved with VMs
    has_data: bool = False  # a VM has run with it, so a missing disk is a loss and is never made anew
    stack: str = ""


FileKind = Literal["secret", "config"]


class StoredFile(Record, frozen=True, kw_only=True):
    """A secret or a config. It never changes. A secret's content is encrypted with the keyring's key."""

    id: str
    name: str
    created: float
    content: bytes
    labels: dict[str, str] = {}
    stack: str = ""


class Keyring(Record, frozen=True, kw_only=True):
    """The key to the secrets, in a copy for each node that only that node can open."""

    fingerprint: bytes
    copies: dict[str, bytes]  # by the node's `sealing_key`


class Attachment(Record, frozen=True, kw_only=True):
    network: str
    address: str
    aliases: tuple[str, ...] = ()
    card: int = 0  # which of the VM's network cards


class Definition(Record, frozen=True, kw_only=True):
    """What an update replaces, and a rollback brings back."""

    spec: VmSpec
    replicas: int
    ports: tuple[Port, ...] = ()
    policy: Policy = Policy()
    revision: int = 0  # replicas of another revision are out of date


RolloutState = Literal[
    "updating", "paused", "completed", "rollback_started", "rollback_paused", "rollback_completed"
]


class Rollout(Record, frozen=True, kw_only=True):
    state: RolloutState
    serial: int  # the state's version when it began: VMs with a later one are its work
    started: float
    finished: float | None = None
    message: str = ""
    failed_slots: tuple[int, ...] = ()

    @property
    def is_rollback(self) -> bool:
        return self.state.startswith("rollback")

    @property
    def is_under_way(self) -> bool:
        return self.state in ("updating", "rollback_started")

    @property
    def is_paused(self) -> bool:
        return self.state in ("paused", "rollback_paused")


class Service(Definition, frozen=True, kw_only=True):
    id: str
    name: str
    created: float
    singleton: bool = False
    # If not 0, the state's version when the singleton was written off without word that it had stopped.
    unconfirmed_end: int = 0
    mode: ServiceMode = "replicated"
    virtual_addresses: tuple[Attachment, ...] = ()  # one on each of its networks, unless in dnsrr mode
    updated: float | None = None
    previous: Definition | None = None
    rollout: Rollout | None = None
    stack: str = ""


class MoveLimits(Record, frozen=True, kw_only=True):
    max_downtime_ms: int = 100
    bandwidth: int = 0  # bytes a second; 0 is no limit
    timeout: float = 3600.0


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
    revision: int = 0
    is_global: bool = False  # its slot is then its node's number
    on_trial: bool = False  # a rollout made it, and has yet to see whether it works
    is_owed: bool = False  # a rollout has stopped a replica that ran in its slot, or is about to
    stack: str = ""


# "opening" is a replica without a health check that does not listen on its ports yet.
Health = Literal["", "opening", "starting", "healthy", "unhealthy"]
# A kill does not wait for clients. A restart starts the VM again before anything can take its room.
StopManner = Literal["", "kill", "restart"]
VmState = Literal["pending", "starting", "running", "hibernated", "exited", "failed", "lost"]


class Vm(Record, frozen=True, kw_only=True):
    """Within one run `state` only moves forward: pending, starting, running, then one of the three ends.

    Only the time machine leads back: to starting, from running or by way of hibernated.
    """

    id: str
    name: str
    created: float
    serial: int  # the state's version at creation: orders VMs without trusting any clock
    spec: VmSpec
    attachments: tuple[Attachment, ...]  # the first has the default route, and takes the published ports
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
    stop_manner: StopManner = ""
    state: VmState = "pending"
    reason: str = ""
    exit_code: int | None = None
    started: float | None = None
    finished: float | None = None
    run: int = 0  # counts the times that a standalone VM was started again
    has_disk: bool = False  # an earlier run has left one
    cards: int = 1  # network cards in this run, spare ones included
    volumes: tuple[str, ...] = ()  # the ids of the spec's volumes, in its order
    health: Health = ""
    paused: bool = False
    # Of standalone VMs only: a replica follows its service's policy.
    restart: RestartPolicy | None = None
    failures: int = 0
    remove_after: float | None = None  # seconds from its end, for someone to begin reading its output
    operation: Operation | None = None
    restore: Restore | None = None
    setback: Setback | None = None  # of the latest operation or restore that failed
    head: str = ""  # the snapshot that its present descends from
    last_number: int = 0  # of its snapshots
    last_scheduled: float = 0.0  # when the last automatic one was begun

    @property
    def hostname(self) -> str:
        """As in Docker. A name like web.1 would make resolvers take "1" for a search domain."""
        return self.spec.hostname or self.id[:12]

    @property
    def has_yet_to_run(self) -> bool:
        return self.state in ("pending", "starting")

    @property
    def has_ended(self) -> bool:
        return self.state in ("exited", "failed", "lost")

    @property
    def is_wanted(self) -> bool:
        return self.desired == "running" and not self.has_ended

    @property
    def is_being_restored(self) -> bool:
        return self.restore is not None and self.state != "hibernated"

    @property
    def holds_volumes(self) -> bool:
        is_saving_them = self.operation is not None and self.operation.has_volumes
        return bool(self.node_id) and (is_saving_them or not self.has_ended)

    @property
    def is_singleton(self) -> bool:
        return self.replica is not None and self.replica.singleton

    @property
    def is_serving(self) -> bool:
        return self.desired == "running" and self.state == "running"

    @property
    def is_in_rotation(self) -> bool:
        """Whether it is given new connections."""
        return self.is_serving and self.health in ("", "healthy") and not self.paused
