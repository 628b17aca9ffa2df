"""Keeps a virtual address answering for a while after its service has given it up.

Replicas go on serving their connections while they drain, and then the clients are due a reset. Neither
can pass through an address that is no longer there.
"""

import time
from collections.abc import Mapping

from swarm.overlay.names import Card
from swarm.overlay.plan import NOTHING, Share, VirtualAddress
from swarm.overlay.segments import places_of
from swarm.overlay.translations import end_calls_of

GRACE_PERIOD = 120


def _owner(card: Card) -> str:
    return f"retired {card[0]} {card[1]}"


class Retirement:
    def __init__(self) -> None:
        self._deadlines: dict[Card, float] = {}
        self._ended: set[Card] = set()  # their clients are being reset

    def extend(self, present: Mapping[str, Share], changed: Mapping[str, Share]) -> dict[str, Share]:
        """`changed`, with a share for each address that it retires, and none for those that it reuses."""
        shares = dict(changed)
        claimed = {card for share in changed.values() for card in places_of(share)}
        for card in filter(self._deadlines.__contains__, claimed):
            del self._deadlines[card]
            self._ended.discard(card)
            shares[_owner(card)] = NOTHING
        for owner in changed:
            for each in present.get(owner, NOTHING).virtual_addresses:
                if (card := (each.vni, each.address)) not in claimed:
                    self._deadlines[card] = time.monotonic() + GRACE_PERIOD
                    shares[_owner(card)] = Share(virtual_addresses=(VirtualAddress(*card, ()),))
        return shares

    async def expire(self) -> dict[str, Share]:
        """An address goes one call after its connections, by when their clients have heard of it."""
        now = time.monotonic()
        due = {card for card, deadline in self._deadlines.items() if deadline <= now}
        if ending := due - self._ended:
            await end_calls_of({address for _, address in ending})
        gone, self._ended = self._ended, ending & self._deadlines.keys()
        for card in gone:
            del self._deadlines[card]
        return {_owner(card): NOTHING for card in gone}
