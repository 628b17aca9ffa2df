import msgspec

from swarm.api import Request
from swarm.records import Availability


class NodeUpdateRequest(Request, frozen=True, kw_only=True):
    availability: Availability | None = None
    label_add: dict[str, str] = {}
    label_rm: tuple[str, ...] = ()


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
    labels: dict[str, str] = {}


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


class DrainView(msgspec.Struct, frozen=True):
    """A VM that is still on a node."""

    vm: str
    status: str  # moving, waiting, stuck, or ended: a VM that does not run stays, with its disk
    reason: str = ""
    failed_move: str | None = None
