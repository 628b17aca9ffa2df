"""Keeps the node's network, and the list of peers on its disk, in step with the state."""

import asyncio
import logging

from agent.identity import IdentityFile
from swarm.errors import IgniteError
from swarm.overlay.network import Overlay
from swarm.overlay.plan import Plan
from swarm.roster import Roster
from swarm.store import Store
from swarm.topology import plan_network

CHECK_INTERVAL = 2
log = logging.getLogger(__name__)


class Dataplane:
    def __init__(self, store: Store, identity: IdentityFile, overlay: Overlay) -> None:
        self.overlay = overlay
        self.peer_addresses: dict[str, str] = {}
        self.peer_ids: dict[str, str] = {}
        self._store = store
        self._identity = identity
        self._applied: Plan | None = None
        self.lock = asyncio.Lock()

    def roster(self) -> Roster:
        """The state's, once it is at least as new as the one on disk."""
        stored, state = self._identity.current.roster, self._store.state
        if stored and (state.founded is None or state.cluster.id != stored.cluster_id):
            return stored
        return stored if stored and state.version < stored.version else Roster.of(state)

    async def reconcile(self) -> None:
        async with self.lock:
            identity, state, roster = self._identity.current, self._store.state, self.roster()
            in_swarm = identity.roster is not None or state.cluster.is_swarm
            plan = plan_network(state, roster, identity.node_id, identity.private_key if in_swarm else None)
            if plan != self._applied:
                self._applied = None
                await self.overlay.apply(plan)
                self._applied = plan
            if in_swarm and (identity.roster is None or roster.members != identity.roster.members):
                await self._identity.update(roster=roster)
            self.peer_addresses = roster.tunnel_addresses()
            self.peer_ids = {address: node_id for node_id, address in self.peer_addresses.items()}
            self._store.raft.set_peers(self.peer_addresses)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        next_check = loop.time() + CHECK_INTERVAL
        async for _ in self._store.changes(CHECK_INTERVAL):
            try:
                await self.reconcile()
                if loop.time() >= next_check:
                    next_check = loop.time() + CHECK_INTERVAL
                    await self.overlay.check()
            except (IgniteError, OSError) as error:
                log.error("cannot update the network: %s", error)
                await asyncio.sleep(1)
