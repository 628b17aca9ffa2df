"""The JSON documents of OCI and Docker images, as far as Ignite reads them."""

from datetime import UTC, datetime
from typing import TypeVar

import msgspec

from agent.images import limits
from swarm.errors import InvalidInput
from swarm.images import ImageConfig

T = TypeVar("T")

MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar"
MANIFEST_TYPES = (MANIFEST, "application/vnd.docker.distribution.manifest.v2+json")
CONFIG_TYPES = (CONFIG, "application/vnd.docker.container.image.v1+json")
INDEX_TYPES = (
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
)

# Go writes null for an empty list or map, hence the many `| None` below.


class Platform(msgspec.Struct):
    os: str | None = None
    architecture: str | None = None
    variant: str | None = None

    @property
    def name(self) -> str:
        architecture = "amd64" if self.architecture in (None, "", "x86_64") else self.architecture
        return f"{self.os or 'linux'}/{architecture}"


class Descriptor(msgspec.Struct, rename="camel", omit_defaults=True):
    media_type: str
    digest: str
    size: int
    platform: Platform | None = None
    annotations: dict[str, str] | None = None


class Index(msgspec.Struct):
    manifests: list[Descriptor] | None = None


class Manifest(msgspec.Struct, rename="camel", kw_only=True):
    schema_version: int = 2
    media_type: str = MANIFEST
    config: Descriptor
    layers: list[Descriptor] | None = None


class SavedImage(msgspec.Struct, rename="pascal"):
    """An item of the manifest.json that `docker save` writes. Its paths name members of the archive."""

    config: str
    repo_tags: list[str] | None = None
    layers: list[str] | None = None


class _RunSettings(msgspec.Struct, rename="pascal"):
    entrypoint: tuple[str, ...] | str | None = None
    cmd: tuple[str, ...] | str | None = None
    env: tuple[str, ...] | None = None
    working_dir: str | None = None
    user: str | None = None
    stop_signal: str | None = None


class _RootFS(msgspec.Struct):
    diff_ids: list[str] | None = None


class Config(Platform):
    rootfs: _RootFS = msgspec.field(default_factory=_RootFS)
    config: _RunSettings | None = None
    created: str | None = None

    def run_config(self) -> ImageConfig:
        settings = self.config or _RunSettings()
        config = ImageConfig(
            entrypoint=_words(settings.entrypoint),
            cmd=_words(settings.cmd),
            env=settings.env or (),
            workdir=settings.working_dir or "",
            user=settings.user or "",
            stop_signal=settings.stop_signal or "",
        )
        if len(msgspec.msgpack.encode(config)) > limits.RUN_CONFIG_BYTES:
            raise InvalidInput(
                f"the image's command and environment exceed {limits.RUN_CONFIG_BYTES // 1024} KiB; "
                "move large values into files"
            )
        texts = (*config.entrypoint, *config.cmd, *config.env, config.workdir, config.user)
        if any("\0" in text for text in texts):
            raise InvalidInput("the image's command or environment holds a NUL; rebuild the image")
        return config

    def creation_time(self) -> float | None:
        try:
            moment = datetime.fromisoformat(self.created or "")
        except ValueError:
            return None
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return seconds if seconds >= 0 else None  # Go writes the year 1 for "unknown"


def parse(document: bytes, kind: type[T], subject: str) -> T:
    try:
        return msgspec.json.decode(document, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InvalidInput(f"{subject} is malformed ({reason}); save the image again") from None


def _words(value: tuple[str, ...] | str | None) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else value or ()
