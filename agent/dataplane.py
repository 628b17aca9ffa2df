"""Keeps the node's network, and the list of peers on its disk, in step with the state."""

import asyncio
import logging
from collections.abc import Awaitable

from msgspec.structs import replace

from agent.identity import Identity, IdentityFile
from swarm.errors import IgniteError
from swarm.overlay.network import Overlay
from swarm.overlay.plan import Layout
from swarm.overlay.translations import keep_idle_connections
from swarm.roster import Roster
from swarm.state import State
from swarm.store import Store
from swarm.tasks import first_of, uninterrupted
from swarm.topology import Planner, plan_layout

CHECK_INTERVAL = 2
SETTLE_INTERVAL = 0.05  # about one run of `nft`; changes that come faster are loaded together
log = logging.getLogger(__name__)


class Dataplane:
    def __init__(self, store: Store, identity: IdentityFile, overlay: Overlay) -> None:
        self.overlay = overlay
        self.peer_addresses: dict[str, str] = {}
        self.peer_ids: dict[str, str] = {}
        self.is_frozen = False  # without a log there is no plan, and the network is best left as it is
        self._store = store
        self._identity = identity
        self._planner = Planner()
        self._layout: Layout | None = None
        self._followed: tuple[Identity, State, int] | None = None
        self.lock = asyncio.Lock()

    def roster(self) -> Roster:
        """The state's, once it is at least as new as the one on disk."""
        stored, state = self._identity.current.roster, self._store.state
        if stored and (state.founded is None or state.cluster.id != stored.cluster_id):
            return stored
        return stored if stored and state.version < stored.version else Roster.of(state)

    async def adopt_if_newer(self, roster: Roster) -> None:
        async with self.lock:
            own = self.roster()
            if roster.cluster_id == own.cluster_id and roster.version > own.version:
                await self._identity.update(roster=roster)
                self._store.notify()

    async def reconcile(self) -> None:
        async with self.lock:
            if self.is_frozen:
                return
            identity, state = self._identity.current, self._store.state
            if self._followed == (identity, state, state.version):
                self._store.raft.set_peers(self.peer_addresses)  # a join that failed has cleared them
                return
            roster, version = self.roster(), state.version
            if identity.node_id not in roster.members:
                return  # it has been removed, and is about to start a cluster of its own
            in_swarm = identity.roster is not None or state.cluster.is_swarm
            layout = plan_layout(state, roster, identity.node_id, identity.private_key if in_swarm else None)
            if self._layout and state.version < roster.version:
                # While it replays the log, the past is no better a guide than what the VMs have now.
                layout, shares = replace(layout, segments=self._layout.segments), {}
            else:
                shares = self._planner.follow(state, roster, identity.node_id)
            await self.overlay.apply(layout, shares)
            self._layout = layout
            self.peer_addresses = roster.tunnel_addresses()
            self.peer_ids = {address: node_id for node_id, address in self.peer_addresses.items()}
            self._store.raft.set_peers(self.peer_addresses)
            if in_swarm and (identity.roster is None or roster.members != identity.roster.members):
                await self._identity.update(roster=roster)
            self._followed = identity, state, version

    async def until_applied(self, version: int) -> None:
        """Returns once the kernel forwards as this version of the state says, or a later one."""
        store = self._store
        await store.until(
            lambda: not self.is_frozen and store.state.version >= max(version, self.roster().version)
        )
        # A change that is cut short makes the overlay start from scratch.
        await uninterrupted(self.reconcile())
        await uninterrupted(self.overlay.settle())

    async def run(self) -> None:
        """Rules are loaded beside the following of the state, so that a move never waits for `nft`."""
        await first_of(
            self._follow_state(), self._keep_settled(), self._keep_checking(), keep_idle_connections()
        )

    async def _follow_state(self) -> None:
        async for _ in self._store.changes(CHECK_INTERVAL):
            await _attempt(self.reconcile())

    async def _keep_settled(self) -> None:
        while True:
            await self.overlay.until_unsettled()
            await asyncio.gather(_attempt(self.overlay.settle()), asyncio.sleep(SETTLE_INTERVAL))

    async def _keep_checking(self) -> None:
        while True:
            await asyncio.sleep(CHECK_INTERVAL)
            await _attempt(self.overlay.check())


async def _attempt(work: Awaitable[None]) -> None:
    try:
        await work
    except (IgniteError, OSError) as error:
        log.error("cannot update the network: %s", error)
        await asyncio.sleep(1)
