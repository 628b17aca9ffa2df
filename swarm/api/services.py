import msgspec

from swarm.api import Request
from swarm.api.vms import WorkloadRequest
from swarm.specs import Policy, Port, ServiceMode, VmSpec


class ServiceRequest(WorkloadRequest, frozen=True, kw_only=True):
    replicas: int = 1  # means nothing in global mode
    singleton: bool = False
    mode: ServiceMode = "replicated"
    policy: Policy = Policy()


class ServiceUpdateRequest(Request, frozen=True, kw_only=True):
    """For POST /services/{service}/update. The name, the mode and `singleton` cannot change."""

    definition: ServiceRequest  # the whole of it
    version: int | None = None  # if given, it is refused unless the service still has this one
    resolve_image: bool = False  # takes what the image's name means now, even if the name is the same
    force: bool = False  # replaces the replicas even if nothing has changed


class ScaleRequest(Request, frozen=True, kw_only=True):
    replicas: int


class RolloutView(msgspec.Struct, frozen=True, kw_only=True):
    state: str  # updating, paused, completed, rollback_started, rollback_paused or rollback_completed
    message: str
    started: str
    finished: str | None


class ServiceView(VmSpec, frozen=True, kw_only=True):
    id: str
    name: str
    replicas: int  # in global mode, how many nodes should run one
    running: int
    singleton: bool
    ports: tuple[Port, ...]
    created: str
    ready: int = 0  # replicas that are given new connections
    mode: ServiceMode = "replicated"
    policy: Policy = Policy()
    virtual_addresses: dict[str, str] = {}  # by network
    version: int = 0
    updated: str | None = None
    rollout: RolloutView | None = None
    can_roll_back: bool = False
    stack: str | None = None
    waits_for: str | None = None  # the dependency that holds its start or its update back, in words
    # Replicas that have ended and that no other will follow: with the code 0, and otherwise.
    completed: int = 0
    failed: int = 0

    def definition(self) -> ServiceRequest:
        return ServiceRequest(**{field: getattr(self, field) for field in ServiceRequest.__struct_fields__})
