"""A snapshot's manifest. Its SHA-256 is the snapshot's id, so a stored one is never encoded again."""

import hashlib
from collections.abc import Sequence
from typing import Annotated, Any

import cbor2
import msgspec

from swarm.errors import Conflict
from swarm.records import Platform
from swarm.specs import VmSpec

FORMAT = 1
MEMORY, DEVICES = "memory", "devices"
MAX_BYTES = 4 << 20  # twice what a spec may take in the log

_STRINGS, _TAG = (2, 3), 6  # CBOR's major types


class Part(msgspec.Struct, frozen=True, omit_defaults=True):
    """A sparse file, cut into chunks. `root` is the digest that covers them all."""

    size: Annotated[int, msgspec.Meta(ge=0, le=1 << 43)]
    chunk_size: Annotated[int, msgspec.Meta(ge=4096, le=1 << 16, multiple_of=4096)]
    root: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
    sealed: bool = False


def disk_part(index: int) -> str:
    """Of the writable disks: the VM's own, then its volumes."""
    return f"volume{index}" if index else "disk"


def _check_is_plain(content: bytes) -> None:
    """Tags could make a few bytes stand for any amount of data, and no manifest has one."""
    position = 0
    while position < len(content):
        kind, number = divmod(content[position], 32)
        if kind == _TAG or number > 27:
            raise ValueError("a tag, or an indefinite length")
        position += 1
        if number >= 24:
            width = 1 << number - 24
            number, position = int.from_bytes(content[position : position + width]), position + width
        position += number if kind in _STRINGS else 0


class Manifest(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Give a new field a default: it is then left out where unused, and existing digests stay.

    The two records are kept as they were written, since theirs are not left out.
    """

    format: int
    vm_name: str
    operation_id: str  # so that no two snapshots have one id
    created: float
    platform: dict[str, Any]
    host_kernel: str
    machine: str
    spec: dict[str, Any]
    cards: Annotated[int, msgspec.Meta(ge=0, le=16)]
    parts: dict[str, Part]
    output_offset: Annotated[int, msgspec.Meta(ge=0, le=1 << 62)] = 0  # what the VM's log had by then

    def encode(self) -> bytes:
        return cbor2.dumps(msgspec.to_builtins(self, builtin_types=(bytes,)), canonical=True)

    @classmethod
    def decode(cls, content: bytes) -> "Manifest":
        version = None
        try:
            _check_is_plain(content)
            fields = cbor2.loads(content)
            version = fields.get("format") if isinstance(fields, dict) else None
            manifest = msgspec.convert(fields, cls, builtin_types=(bytes,))
            _ = manifest.vm_spec, manifest.vm_platform, manifest.parts[disk_part(0)]
        except (cbor2.CBORError, msgspec.ValidationError, KeyError, ValueError, RecursionError):
            if isinstance(version, int) and FORMAT < version < 1 << 32:
                raise Conflict(
                    f"the snapshot has format version {version}, and this node reads version {FORMAT}; "
                    "upgrade Ignite"
                ) from None
            raise Conflict("the snapshot's manifest is malformed; export the snapshot again") from None
        return manifest

    @property
    def vm_spec(self) -> VmSpec:
        return msgspec.convert(self.spec, VmSpec)

    @property
    def vm_platform(self) -> Platform:
        return msgspec.convert(self.platform, Platform)

    @property
    def volumes(self) -> list[Part]:
        names = map(disk_part, range(1, len(self.parts)))
        return [self.parts[name] for name in names if name in self.parts]


def id_of(encoded: bytes) -> str:
    return hashlib.sha256(encoded).hexdigest()


def machine_hash(spec: VmSpec, cards: int, rootfs_digest: str, disk_sizes: Sequence[int]) -> str:
    """Of all that the saved memory takes for granted about the machine, apart from its platform."""
    machine = ["microvm", spec.vcpus, spec.memory_mib, cards, rootfs_digest, list(disk_sizes)]
    return hashlib.sha256(cbor2.dumps(machine, canonical=True)).hexdigest()
