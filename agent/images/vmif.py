"""The manifest of a VM image (VMIF). Its digest names the image, so its encoding must never change."""

import cbor2
import msgspec

from swarm.images import Blob

FORMAT = 1


class SourceBlob(msgspec.Struct, frozen=True):
    media_type: str
    digest: str
    size: int


class Source(msgspec.Struct, frozen=True):
    """The OCI image that was converted."""

    manifest: SourceBlob
    layers: tuple[SourceBlob, ...]


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """Give a new field a default: it is then left out where unused, and existing digests stay."""

    format: int
    rootfs: Blob
    config: bytes  # the OCI config, byte for byte, since the image's ID is its digest
    source: Source

    def encode(self) -> bytes:
        return cbor2.dumps(msgspec.to_builtins(self, builtin_types=(bytes,)), canonical=True)
