"""Loads our nftables rules, one transaction for each batch of changes, and notices when they may be gone."""

import asyncio
from collections.abc import Callable, Mapping

from swarm.host.tools import run_tool
from swarm.overlay import balancing, carrying, names, rules, translations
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


def _node_inputs(layout: Layout) -> object:
    return layout.tunnel and layout.tunnel.subnet, layout.segment_address, layout.segment_address_range


class Firewall:
    def __init__(self, shares: Mapping[str, Share]) -> None:
        self._shares = shares  # always the latest
        self._layout: Layout | None = None
        self._outdated: dict[str, Share] = {}  # what the rules say, where they lag behind the shares
        self._unfollowed: list[Change] = []  # in the rules, but flows may not have followed yet
        self._was_reloaded = False  # flows may have begun while the rules were gone
        self._cards: set[Card] = set()
        self._dismissed: set[Card] = set()
        self._generation: int | None = None  # what our last transaction left
        self._turn = asyncio.Lock()
        # Taken within a turn. A VM's start needs only this, and so seldom waits for `nft`.
        self._cards_lock = asyncio.Lock()
        self._is_unsettled = asyncio.Event()

    def note(self, changes: Mapping[str, Change]) -> None:
        for owner, (old, _) in changes.items():
            self._outdated.setdefault(owner, old)
            self._is_unsettled.set()

    async def until_unsettled(self) -> None:
        await self._is_unsettled.wait()

    async def rearrange(self, layout: Layout) -> None:
        async with self._turn:
            old, self._layout = self._layout, layout
            if old is None or _node_inputs(old) != _node_inputs(layout):
                await self._reload(layout)
            elif old.segments != layout.segments and not await self._reload_if_touched(layout):
                await self._load(lambda: rules.segment_changes(old.segments, layout.segments))

    async def reload(self, layout: Layout) -> None:
        async with self._turn:
            self._layout = layout
            await self._reload(layout)

    async def settle(self) -> None:
        async with self._turn:
            self._is_unsettled.clear()
            if self._layout is None:
                return
            if not await self._reload_if_touched(self._layout) and (changes := self._take_changes()):
                await self._load(lambda: balancing.changes(changes))
            unfollowed, self._unfollowed = self._unfollowed, []
            if self._was_reloaded:
                unfollowed += self._from_nothing().values()
            if unfollowed:
                await asyncio.to_thread(translations.follow_changes, unfollowed)
            self._was_reloaded = False
            if self._dismissed:
                await self._remove_dismissed()

    async def admit(self, card: Card) -> None:
        """Lets the card's tap send from the card's address."""
        async with self._cards_lock:
            self._dismissed.discard(card)
            if card in self._cards:
                return
            try:
                await asyncio.to_thread(_add_card, card)
                self._count_transaction()
            except FileNotFoundError:  # a firewall reload has taken the table
                self._generation = None
                self._is_unsettled.set()
            self._cards.add(card)

    def dismiss(self, card: Card) -> None:
        self._dismissed.add(card)
        self._is_unsettled.set()

    def _take_changes(self) -> dict[str, Change]:
        changes = {owner: (old, self._shares.get(owner, NOTHING)) for owner, old in self._outdated.items()}
        self._outdated = {}
        self._unfollowed += changes.values()
        return changes

    def _from_nothing(self) -> dict[str, Change]:
        return {owner: (NOTHING, share) for owner, share in self._shares.items()}

    async def _remove_dismissed(self) -> None:
        async with self._cards_lock:
            dismissed, self._dismissed = self._dismissed, set()
            listed, self._cards = self._cards & dismissed, self._cards - dismissed
            await self._load(lambda: rules.card_removals(listed))
        addresses = [address for _, address in dismissed - self._cards]
        await asyncio.to_thread(carrying.forget_portable_flows, addresses)

    async def _reload_if_touched(self, layout: Layout) -> bool:
        """After anybody else's transaction, since loading ours again is cheaper than comparing."""
        async with self._cards_lock:
            is_touched = self._generation != await asyncio.to_thread(_generation)
        if is_touched:
            await self._reload(layout)
        return is_touched

    async def _reload(self, layout: Layout) -> None:
        async with self._cards_lock:
            self._cards |= (await asyncio.to_thread(our_taps)).keys()
            self._generation = await asyncio.to_thread(_generation)
            self._take_changes()
            everything, self._was_reloaded = self._from_nothing(), True
            await self._load(lambda: rules.tables(layout, self._cards) + balancing.changes(everything))

    async def _load(self, write_script: Callable[[], str]) -> None:
        try:
            if script := await asyncio.to_thread(write_script):
                await run_tool("nft", "-f", "-", stdin=script.encode())
                self._count_transaction()
        except BaseException:
            self._generation = None
            raise

    def _count_transaction(self) -> None:
        if self._generation is not None:
            self._generation += 1
