import msgspec

from swarm.api import Request

MAX_DOCKERFILE_BYTES = 1 << 20


class Recipe(Request, frozen=True, kw_only=True):
    dockerfile: str  # its text
    file_name: str = "Dockerfile"  # for messages
    build_args: dict[str, str] = {}
    target: str = ""


class BuildNeeds(msgspec.Struct, frozen=True):
    """What a client must bring. It does the pulling, since the credentials are its user's."""

    images: list[str]
    context: bool


class BuildMachine(Request, frozen=True, kw_only=True):
    """The VM of each RUN."""

    vcpus: int = 1
    memory_mib: int = 1024
    disk_mib: int = 32 << 10


class BuildRequest(Request, frozen=True, kw_only=True):
    """Goes on one line, and the context follows it as a tar."""

    recipe: Recipe
    tags: tuple[str, ...] = ()
    labels: dict[str, str] = {}
    no_cache: bool = False
    machine: BuildMachine = BuildMachine()


class PrunedCache(msgspec.Struct, frozen=True):
    steps: int
    size: int  # of their layers, some of which images may still hold
