"""The manifest of a VM image (VMIF). Its digest names the image, so its encoding must never change."""

from collections.abc import Iterable

import cbor2
import msgspec

from agent.images import oci
from agent.images.hashing import hash_bytes
from swarm.errors import HostError
from swarm.images import Blob, Image

FORMAT = 1


class SourceBlob(msgspec.Struct, frozen=True):
    media_type: str
    digest: str
    size: int

    @property
    def descriptor(self) -> oci.Descriptor:
        return oci.Descriptor(self.media_type, self.digest, self.size)


class Source(msgspec.Struct, frozen=True):
    """The OCI image that was converted."""

    manifest: SourceBlob
    layers: tuple[SourceBlob, ...]

    @classmethod
    def of(cls, manifest: oci.Descriptor, layers: Iterable[oci.Descriptor]) -> "Source":
        first, *rest = (SourceBlob(each.media_type, each.digest, each.size) for each in (manifest, *layers))
        return cls(first, tuple(rest))


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """Give a new field a default: it is then left out where unused, and existing digests stay."""

    format: int
    rootfs: Blob
    config: bytes  # the OCI config, byte for byte, since the image's ID is its digest
    source: Source

    def encode(self) -> bytes:
        return cbor2.dumps(msgspec.to_builtins(self, builtin_types=(bytes,)), canonical=True)

    @classmethod
    def decode(cls, content: bytes) -> "Manifest":
        try:
            return msgspec.convert(cbor2.loads(content), cls, builtin_types=(bytes,))
        except (cbor2.CBORDecodeError, msgspec.ValidationError):
            raise HostError("an image's manifest was written by a newer release; upgrade this node") from None

    def image(self, blob: Blob) -> Image:
        """The catalogue's record of it. `blob` holds this manifest."""
        config = oci.parse(self.config, oci.Config, "an image config")
        return Image(
            digest=blob.digest,
            id=hash_bytes(self.config).digest,
            manifest=blob,
            rootfs=self.rootfs,
            config=config.run_config(),
            created=config.creation_time(),
        )

    @property
    def source_blobs(self) -> list[Blob]:
        """All of the OCI image: its manifest, its config and its layers."""
        config = hash_bytes(self.config)
        layers = (layer.descriptor.blob for layer in self.source.layers)
        return list(dict.fromkeys([self.source.manifest.descriptor.blob, config, *layers]))
