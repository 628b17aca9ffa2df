import msgspec

from swarm.api import Request


class VolumeRequest(Request, frozen=True, kw_only=True):
    name: str = ""
    size_mib: int = 0  # 0 is the default
    labels: dict[str, str] = {}


class VolumeView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    created: str
    size_mib: int
    labels: dict[str, str]
    state: str  # new, available, in use, unreachable or lost
    node: str | None
    used_by: str | None  # the VM that has it now
