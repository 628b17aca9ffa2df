"""Keeps a virtual address answering for a while after its service has given it up.

Replicas go on serving their connections while they drain, and then the clients are due a reset. Neither
can pass through an address that is no longer there.
"""

import time
from collections.abc import Mapping

from msgspec.structs import replace

from swarm.overlay.plan import NOTHING, Share
from swarm.overlay.segments import places_of
from swarm.overlay.translations import end_calls_of

GRACE_PERIOD = 120


def _owner(address: str) -> str:
    return f"retired {address}"


class Retirement:
    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}
        self._ended: set[str] = set()  # their clients are being reset

    def extend(self, present: Mapping[str, Share], changed: Mapping[str, Share]) -> dict[str, Share]:
        """`changed`, with a share for each address that it retires, and none for those that it reuses."""
        shares = dict(changed)
        # On whichever segment, since a new network may have the subnet of a removed one.
        claimed = {address for share in changed.values() for _, address in places_of(share)}
        for address in filter(self._deadlines.__contains__, claimed):
            del self._deadlines[address]
            self._ended.discard(address)
            shares[_owner(address)] = NOTHING
        for owner in changed:
            for each in present.get(owner, NOTHING).virtual_addresses:
                if each.address not in claimed:
                    self._deadlines[each.address] = time.monotonic() + GRACE_PERIOD
                    shares[_owner(each.address)] = Share(virtual_addresses=(replace(each, backends=()),))
        return shares

    async def expire(self) -> dict[str, Share]:
        """An address goes one call after its connections, by when their clients have heard of it."""
        now = time.monotonic()
        due = {address for address, deadline in self._deadlines.items() if deadline <= now}
        if ending := due - self._ended:
            await end_calls_of(ending)
        gone, self._ended = self._ended, ending & self._deadlines.keys()
        for address in gone:
            del self._deadlines[address]
        return {_owner(address): NOTHING for address in gone}
