"""A connection carries one call: a request, `Accepted`, then the call's own messages."""

import msgspec

from swarm.roster import Roster
from swarm.teleport.progress import Progress

PORT = 7379


class Message(msgspec.Struct, frozen=True, tag=True):
    pass


class Accepted(Message, frozen=True):
    """Comes at once, so that a caller can tell a frozen agent from a long call."""


class Done(Message, frozen=True):
    pass


class Ping(Message, frozen=True):
    pass


class GetBlob(Message, frozen=True):
    """Answered by `BlobPart`s, then `Done`."""

    digest: str


class BlobPart(Message, frozen=True):
    data: bytes


class GetRoster(Message, frozen=True):
    pass


class KnownRoster(Message, frozen=True):
    roster: Roster


class VmCall(Message, frozen=True):
    vm_id: str
    state_version: int  # the callee first catches up with the caller


class AwaitRemoval(VmCall, frozen=True):
    pass


class AwaitCompliance(VmCall, frozen=True):
    """Answered by `Done`, once the guest is paused and wired as the state says."""


class WatchMove(Message, frozen=True):
    """Answered by `MoveNews`, until the caller hangs up."""

    move_id: str


class MoveNews(Message, frozen=True):
    event: Progress


class AwaitNetwork(Message, frozen=True):
    """Answered by `Done`, once the node's kernel forwards as this version of the state says."""

    state_version: int


class FindRoutes(Message, frozen=True):
    """Answered by `KnownRoutes`: the node's own that overlap these."""

    subnets: list[str]


class KnownRoutes(Message, frozen=True):
    subnets: list[str]


NodeMessage = (
    Accepted
    | Done
    | Ping
    | GetBlob
    | BlobPart
    | GetRoster
    | KnownRoster
    | AwaitRemoval
    | AwaitCompliance
    | WatchMove
    | MoveNews
    | AwaitNetwork
    | FindRoutes
    | KnownRoutes
)
