"""The records of the replicated state.

They are stored in the Raft log and its snapshots by field name. A new field needs a default, and no
field is ever renamed or given another meaning.
"""

from typing import Literal

import msgspec

from swarm.images import Image

DEFAULT_NETWORK = "default"
DEFAULT_STOP_TIMEOUT = 10


class Record(msgspec.Struct, frozen=True, kw_only=True):
    pass


class Cluster(Record, frozen=True, kw_only=True):
    id: str
    created: float
    node_subnet: str
    underlay_mtu: int
    # Both are empty until `swarm init`.
    signing_seed: bytes = b""
    join_secret: bytes = b""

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


class Node(Record, frozen=True, kw_only=True):
    id: str
    number: int  # fixes its addresses inside the overlay
    facts: NodeFacts
    joined: float
    state: Literal["ready", "down"]
    availability: Literal["active", "pause", "drain"] = "active"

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


class Attachment(Record, frozen=True, kw_only=True):
    network: str
    address: str


class Move(Record, frozen=True, kw_only=True):
    """A teleport that has been neither committed nor aborted."""

    id: str
    destination: str


class Replica(Record, frozen=True, kw_only=True):
    service_id: str
    service_name: str
    slot: int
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
    def is_serving(self) -> bool:
        return self.desired == "running" and self.state == "running"
