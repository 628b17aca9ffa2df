from typing import Literal

import msgspec

from swarm.api import Request
from swarm.snapshots import Cause, Choices

KEY_HEADER = "Ignite-Snapshot-Key"


class SnapshotRequest(Request, frozen=True, kw_only=True):
    label: str = ""


class ResumeRequest(Request, frozen=True, kw_only=True):
    disk_only: bool = False
    allow_incompatible: bool = False

    @property
    def choices(self) -> Choices:
        return Choices(disk_only=self.disk_only, allow_incompatible=self.allow_incompatible)


class TravelRequest(ResumeRequest, frozen=True, kw_only=True):
    to: str
    volumes: bool = False


class RestoreRequest(ResumeRequest, frozen=True, kw_only=True):
    name: str = ""
    node: str = ""


class SnapshotView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str  # VM@snap:N, or the start of its id if no VM of that name has it
    vm: str
    number: int | None
    parent: str | None
    label: str | None
    cause: Cause
    created: str
    size: int  # of the delta, when it was taken
    node: str | None  # None if it was lost with its node
    current: bool  # whether the VM's present descends from it directly
    memory: bool
    volumes: bool
    encrypted: bool


class TravelView(msgspec.Struct, frozen=True, kw_only=True):
    to: SnapshotView
    undo: SnapshotView
    rebooted: bool  # the workload began afresh on the snapshot's disk


class FileChange(msgspec.Struct, frozen=True):
    path: str
    kind: Literal["added", "changed", "deleted"]


class SnapshotKey(msgspec.Struct, frozen=True):
    key: str
