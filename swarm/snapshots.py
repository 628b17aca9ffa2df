"""Snapshots, and the work that takes and restores them, as records. The rules of `swarm.records` apply."""

from typing import Literal

from swarm.specs import Record, VmSpec

Cause = Literal["request", "schedule", "time-travel", "hibernation", "import"]


class Contents(Record, frozen=True, kw_only=True):
    """What the node that has stored a snapshot says of it."""

    id: str  # the SHA-256 of its manifest
    size: int  # the bytes that it added to what its family had
    has_memory: bool
    volume_mib: tuple[int, ...] = ()  # of each of the spec's volumes; empty if it holds none
    sealed_key: bytes = b""  # to its memory, if that holds secrets; encrypted as a secret is


class Snapshot(Contents, frozen=True, kw_only=True):
    family: str  # snapshots of one family share their unchanged data
    node_id: str  # where its data is
    vm_id: str  # empty for one that was imported
    vm_name: str
    number: int
    parent: str = ""
    label: str = ""
    cause: Cause
    created: float
    operation_id: str
    spec: VmSpec
    cards: int

    @property
    def name(self) -> str:
        return f"{self.vm_name}@snap:{self.number}" if self.vm_id else self.id[:12]


class Choices(Record, frozen=True, kw_only=True):
    """What a user may ask of a restore."""

    disk_only: bool = False
    allow_incompatible: bool = False


class Operation(Record, frozen=True, kw_only=True):
    """Work for the VM's node. A VM has one at a time, and does not move meanwhile."""

    id: str
    cause: Cause
    label: str = ""
    has_volumes: bool = True  # not if the VM is stopped, and they have gone on to another
    # Of time travel only.
    target: str = ""
    volumes_too: bool = False
    choices: Choices = Choices()

    @property
    def halts(self) -> bool:
        """Whether the machine never runs on from the instant that is saved."""
        return self.cause in ("time-travel", "hibernation")


class Restore(Record, frozen=True, kw_only=True):
    """The snapshot that a VM is to go on from. It stays in the VM's record until the VM runs."""

    snapshot_id: str
    serial: int  # the state's version, by which the node tells whether it has done this one
    operation_id: str
    memory: bool
    # Always set with `memory`: the guest's kernel would ruin a volume that is not as it remembers it.
    volumes: bool
    allow_incompatible: bool = False
    is_branch: bool = False
    is_fallback: bool = False  # the disks may be those of a restore that failed
    # After a failure, the VM goes back to this snapshot, and is then as it was.
    fallback: str = ""
    was: Literal["running", "hibernated", "stopped"] = "running"


class Setback(Record, frozen=True, kw_only=True):
    operation_id: str
    reason: str
