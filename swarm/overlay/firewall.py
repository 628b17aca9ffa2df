"""Loads our nftables rules, one transaction for each batch of changes, and notices when they may be gone."""

import asyncio
from collections.abc import Callable, Mapping

from swarm.host.tools import run_tool
from swarm.overlay import balancing, names, rules, translations
from swarm.overlay.kernel import our_taps
from swarm.overlay.names import Card
from swarm.overlay.netfilter import Netfilter
from swarm.overlay.plan import NOTHING, Change, Layout, Share


def _generation() -> int:
    with Netfilter() as netfilter:
        return netfilter.generation()


def _add_card(card: Card) -> None:
    with Netfilter() as netfilter:
        netfilter.add_to_bridge_set(names.NFT_TABLE, rules.CARDS, rules.card_key(card))


def _table_inputs(layout: Layout) -> object:
    return (
        layout.tunnel and layout.tunnel.subnet,
        layout.segment_address,
        layout.segment_address_range,
        {(each.vni, each.subnet, each.gateway, each.internal) for each in layout.segments},
    )


class Firewall:
    def __init__(self, shares: Mapping[str, Share]) -> None:
        self._shares = shares  # always the latest
        self._layout: Layout | None = None
        self._outdated: dict[str, Share] = {}  # what the rules say, where they lag behind the shares
        self._unfollowed: list[Change] = []  # in the rules, but flows may not have followed yet
        self._cards: set[Card] = set()
        self._dismissed: set[Card] = set()
        self._generation: int | None = None  # what our last transaction left
        self._loading = asyncio.Lock()
        self._settling = asyncio.Lock()
        self._is_unsettled = asyncio.Event()

    def note(self, changes: Mapping[str, Change]) -> None:
        for owner, (old, _) in changes.items():
            self._outdated.setdefault(owner, old)
            self._is_unsettled.set()

    async def until_unsettled(self) -> None:
        await self._is_unsettled.wait()

    async def rearrange(self, layout: Layout) -> None:
        if self._layout is None or _table_inputs(self._layout) != _table_inputs(layout):
            await self.reload(layout)

    async def reload(self, layout: Layout) -> None:
        async with self._loading:
            self._layout = layout
            await self._reload(layout)

    async def settle(self) -> None:
        """After anybody else's transaction it loads all rules again, which is cheaper than comparing."""
        async with self._settling:
            self._is_unsettled.clear()
            async with self._loading:
                if self._layout is None:
                    return
                dismissed, self._dismissed = self._dismissed, set()
                cards, self._cards = self._cards & dismissed, self._cards - dismissed
                if self._generation != await asyncio.to_thread(_generation):
                    await self._reload(self._layout)
                elif (changes := self._take_changes()) or cards:
                    await self._load(lambda: rules.card_removals(cards) + balancing.changes(changes))
            if count := len(self._unfollowed):
                await asyncio.to_thread(translations.follow_changes, self._unfollowed[:count])
                del self._unfollowed[:count]
            if dismissed := dismissed - self._cards:
                await asyncio.to_thread(
                    translations.forget_portable_flows, [address for _, address in dismissed]
                )

    async def admit(self, card: Card) -> None:
        """Lets the card's tap send from the card's address."""
        async with self._loading:
            self._dismissed.discard(card)
            if card in self._cards:
                return
            try:
                await asyncio.to_thread(_add_card, card)
            except FileNotFoundError:  # a firewall reload has taken the table
                self._generation = None
                self._is_unsettled.set()
            self._cards.add(card)
            if self._generation is not None:
                self._generation += 1

    def dismiss(self, card: Card) -> None:
        self._dismissed.add(card)
        self._is_unsettled.set()

    def _take_changes(self) -> dict[str, Change]:
        changes = {owner: (old, self._shares.get(owner, NOTHING)) for owner, old in self._outdated.items()}
        self._outdated = {}
        self._unfollowed += changes.values()
        return changes

    async def _reload(self, layout: Layout) -> None:
        self._cards |= (await asyncio.to_thread(our_taps)).keys()
        self._take_changes()
        everything = {owner: (NOTHING, share) for owner, share in self._shares.items()}
        await self._load(lambda: rules.tables(layout, self._cards) + balancing.changes(everything))

    async def _load(self, write_script: Callable[[], str]) -> None:
        known, self._generation = self._generation, None
        script, before = await asyncio.to_thread(lambda: (write_script(), _generation()))
        if script:
            await run_tool("nft", "-f", "-", stdin=script.encode())
        self._generation = before + 1 if script else known
