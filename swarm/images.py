"""What the cluster knows of an image. These records go into the log: add fields with defaults only."""

import msgspec

from swarm.specs import HealthCheck, Workload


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


class Image(msgspec.Struct, frozen=True):
    digest: str  # of the VMIF manifest; a service pins this
    id: str  # the OCI config's digest, which Docker shows as the image's ID
    manifest: Blob
    rootfs: Blob
    config: ImageConfig
    created: float | None = None  # seconds since the epoch
