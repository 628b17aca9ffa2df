"""The control connection of a move. Each disk, and the memory, has a connection of its own."""

from typing import Any

import msgspec

from swarm.frames import Framing
from swarm.link import Failure
from swarm.overlay.conntrack import Flow
from swarm.records import Platform

# A guest that has just resumed is slow, as its caches are cold. Both sides put other work off for this long.
QUIET_SECONDS = 0.15


class Message(msgspec.Struct, frozen=True, tag=True):
    pass


class Offer(Message, frozen=True):
    vm_id: str
    move_id: str
    state_version: int  # at which the log holds the move, and so the VM's spec
    platform: Platform


class Accept(Message, frozen=True):
    """The image is there and QEMU waits, paused."""

    disk_port: int
    memory_port: int


class LogPart(Message, frozen=True):
    cursor: int
    records: bytes


class Translations(Message, frozen=True):
    """The VM's calls of virtual addresses. Never empty, so a release without those is not sent any."""

    flows: list[Flow]


class AllSent(Message, frozen=True):
    """The source is paused and has nothing more to send."""


class Ready(Message, frozen=True):
    """The destination has loaded everything, and stays paused until the log commits the move."""


class Frames(Message, frozen=True):
    """Ethernet frames that reached the source's paused copy, each with the number of its network card."""

    frames: list[tuple[int, bytes]]


class Resumed(Message, frozen=True):
    pass


FRAMING: Framing[Any] = Framing(
    "teleport",
    Offer | Accept | LogPart | Translations | AllSent | Ready | Frames | Resumed | Failure,
    version=1,
    max_size=4 << 20,
)
