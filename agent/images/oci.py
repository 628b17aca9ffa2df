"""The JSON documents of OCI and Docker images, as far as Ignite reads them."""

import hashlib
import re
from datetime import UTC, datetime
from typing import Any, TypeVar

import msgspec

from agent.images import limits
from swarm.errors import InvalidInput
from swarm.images import Blob, ImageConfig
from swarm.specs import HealthCheck

T = TypeVar("T")

MANIFEST = "application/vnd.oci.image.manifest.v1+json"
INDEX = "application/vnd.oci.image.index.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
LAYER = "application/vnd.oci.image.layer.v1.tar"
MANIFEST_TYPES = (MANIFEST, "application/vnd.docker.distribution.manifest.v2+json")
CONFIG_TYPES = (CONFIG, "application/vnd.docker.container.image.v1+json")
INDEX_TYPES = (INDEX, "application/vnd.docker.distribution.manifest.list.v2+json")
EMPTY_LAYER = f"sha256:{hashlib.sha256(bytes(1024)).hexdigest()}"  # the diff_id of a tar without entries
ATTESTATION_PLATFORM = "unknown/unknown"
NANOSECONDS = 10**9

_PORT = re.compile(r"[0-9]{1,5}/(tcp|udp|sctp)")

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

    @classmethod
    def of(cls, media_type: str, blob: Blob) -> "Descriptor":
        return cls(media_type, blob.digest, blob.size)

    @property
    def blob(self) -> Blob:
        return Blob(self.digest, self.size)

    @property
    def variant(self) -> str:
        """Sorts plain amd64 before v2 and v3, which need a CPU that the guest may not get."""
        return (self.platform and self.platform.variant) or ""


class Index(msgspec.Struct):
    manifests: list[Descriptor] | None = None


class Manifest(msgspec.Struct, rename="camel", kw_only=True):
    schema_version: int = 2
    media_type: str = MANIFEST
    config: Descriptor
    layers: list[Descriptor] | None = None

    @property
    def blobs(self) -> list[Blob]:
        return list(dict.fromkeys(part.blob for part in (self.config, *(self.layers or ()))))

    def in_oci_types(self) -> "Manifest":
        """The same blobs. Docker's types name the same formats, but OCI tools refuse them."""
        layers = [Descriptor.of(_oci_layer_type(layer.media_type), layer.blob) for layer in self.layers or ()]
        return Manifest(config=Descriptor.of(CONFIG, self.config.blob), layers=layers)


def _oci_layer_type(media_type: str) -> str:
    return LAYER + next((f"+{name}" for name in ("gzip", "zstd") if media_type.endswith(name)), "")


class SavedImage(msgspec.Struct, rename="pascal"):
    """An item of the manifest.json that `docker save` writes. Its paths name members of the archive."""

    config: str
    repo_tags: list[str] | None = None
    layers: list[str] | None = None


class _Health(msgspec.Struct, rename="pascal"):
    test: tuple[str, ...] | None = None
    interval: int | None = None
    timeout: int | None = None
    start_period: int | None = None
    start_interval: int | None = None
    retries: int | None = None

    def in_seconds(self) -> HealthCheck:
        def seconds(duration: int | None) -> float:
            return min(max(duration or 0, 0), 2**63) / NANOSECONDS

        return HealthCheck(
            test=self.test or (),
            interval=seconds(self.interval),
            timeout=seconds(self.timeout),
            start_period=seconds(self.start_period),
            start_interval=seconds(self.start_interval),
            retries=min(max(self.retries or 0, 0), 2**31),
        )


class _RunSettings(msgspec.Struct, rename="pascal"):
    entrypoint: tuple[str, ...] | str | None = None
    cmd: tuple[str, ...] | str | None = None
    env: tuple[str, ...] | None = None
    working_dir: str | None = None
    user: str | None = None
    stop_signal: str | None = None
    healthcheck: _Health | None = None
    exposed_ports: dict[str, Any] | None = None
    shell: tuple[str, ...] | str | None = None
    labels: dict[str, str | None] | None = None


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
            healthcheck=(settings.healthcheck or _Health()).in_seconds(),
            shell=_words(settings.shell),
        )
        if len(msgspec.msgpack.encode(config)) > limits.RUN_CONFIG_BYTES:
            raise InvalidInput(
                f"the image's command and environment exceed {limits.RUN_CONFIG_BYTES // 1024} KiB; "
                "move large values into files"
            )
        texts = (*config.entrypoint, *config.cmd, *config.env, config.workdir, config.user)
        if any("\0" in text for text in (*texts, *config.shell, *config.healthcheck.test)):
            raise InvalidInput("the image's command or environment holds a NUL; rebuild the image")
        # A VM runs without these two, so an excess is left out and not refused.
        ports = {port if "/" in port else f"{port}/tcp" for port in settings.exposed_ports or ()}
        return msgspec.structs.replace(
            config,
            exposed_ports=tuple(sorted(filter(_PORT.fullmatch, ports))[: limits.EXPOSED_PORTS]),
            labels=_smallest_labels(settings.labels or {}),
        )

    def creation_time(self) -> float | None:
        try:
            moment = datetime.fromisoformat(self.created or "")
        except ValueError:
            return None
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return seconds if seconds >= 0 else None  # Go writes the year 1 for "unknown"


def blob_name(digest: str) -> str:
    """Its path in an OCI layout."""
    return "blobs/" + digest.replace(":", "/")


def timestamp_now() -> str:
    return datetime.now(UTC).isoformat().replace("+00:00", "Z")


def parse(document: bytes, kind: type[T], subject: str) -> T:
    try:
        return msgspec.json.decode(document, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InvalidInput(f"{subject} is malformed ({reason}); make the image again") from None


def _smallest_labels(labels: dict[str, str | None]) -> dict[str, str]:
    """Buildpacks keep whole documents in labels, which every node would hold in memory."""
    sizes = {name: len(msgspec.msgpack.encode((name, value))) for name, value in labels.items()}
    kept, room = {}, limits.LABEL_BYTES
    for name in sorted(labels, key=sizes.__getitem__):
        if (room := room - sizes[name]) >= 0:
            kept[name] = labels[name] or ""
    return dict(sorted(kept.items()))


def _words(value: tuple[str, ...] | str | None) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else value or ()
