"""Calls between nodes about the data of snapshots."""

from agent.peers.messages import Message, VmCall


class ReadSnapshot(Message, frozen=True):
    """Answered by `Chunks` that are its manifest. Then each `WantChunks` is answered by `Chunks`."""

    snapshot_id: str
    family: str


class WantChunks(Message, frozen=True):
    digests: list[bytes]


class Chunks(Message, frozen=True):
    contents: list[bytes]


class TakeHibernated(VmCall, frozen=True):
    """Followed by the VM's `LogRecords` and `Done`. Answered by `Done`, once the callee has all of the VM."""

    move_id: str


SnapshotMessage = ReadSnapshot | WantChunks | Chunks | TakeHibernated
