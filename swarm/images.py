"""What the cluster knows of an image. These records go into the log: add fields with defaults only."""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from swarm.specs import HealthCheck, Workload

MAX_SIGNATURES = 64  # of one image


class Blob(msgspec.Struct, frozen=True):
    """Bytes named by their hash: `digest` is "sha256:" and 64 hex digits."""

    digest: str
    size: int


class ImageConfig(msgspec.Struct, frozen=True):
    """How the image asks to be run. An empty value means that it does not say."""

    entrypoint: tuple[str, ...] = ()
    cmd: tuple[str, ...] = ()
    env: tuple[str, ...] = ()  # NAME=value, in the image's order
    workdir: str = ""
    user: str = ""
    stop_signal: str = ""
    healthcheck: HealthCheck = HealthCheck()
    exposed_ports: tuple[str, ...] = ()  # such as 80/tcp
    shell: tuple[str, ...] = ()  # runs a CMD-SHELL health check, in place of /bin/sh -c
    labels: dict[str, str] = {}

    def command_for(self, workload: Workload) -> tuple[str, ...]:
        if workload.entrypoint is None:
            return (*self.entrypoint, *(workload.command or self.cmd))
        return (*workload.entrypoint, *workload.command)


class Signature(msgspec.Struct, frozen=True):
    """Of an image's id, and of the digest that the signer saw for its squashfs."""

    key: str
    rootfs: str
    value: str  # base64


class Image(msgspec.Struct, frozen=True):
    digest: str  # of the VMIF manifest; a service pins this
    id: str  # the OCI config's digest, which Docker shows as the image's ID
    manifest: Blob
    rootfs: Blob
    config: ImageConfig
    created: float | None = None  # seconds since the epoch
    signatures: tuple[Signature, ...] = ()

    def signed(self, signatures: Iterable[Signature]) -> "Image":
        """With these too, as far as there is room."""
        merged = tuple(dict.fromkeys((*self.signatures, *signatures)))
        return replace(self, signatures=merged[:MAX_SIGNATURES])
