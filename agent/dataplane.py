"""Keeps the node's network, and the list of peers on its disk, in step with the state."""

import asyncio
import logging

from msgspec.structs import replace

from agent.identity import Identity, IdentityFile
from swarm.errors import IgniteError
from swarm.overlay.network import Overlay
from swarm.overlay.plan import Plan
from swarm.roster import Roster
from swarm.state import State
from swarm.store import Store
from swarm.topology import plan_network

CHECK_INTERVAL = 2
log = logging.getLogger(__name__)


class Dataplane:
    def __init__(self, store: Store, identity: IdentityFile, overlay: Overlay) -> None:
        self.overlay = overlay
        self.peer_addresses: dict[str, str] = {}
        self.peer_ids: dict[str, str] = {}
        self.is_frozen = False  # without a log there is no plan, and the network is best left as it is
        self._store = store
        self._identity = identity
        self._applied: Plan | None = None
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
            plan = plan_network(state, roster, identity.node_id, identity.private_key if in_swarm else None)
            if self._applied and state.version < roster.version:
                # While it replays the log, the past is no better a guide than what the VMs have now.
                plan = replace(plan, segments=self._applied.segments, ports=self._applied.ports)
            if plan != self._applied:
                self._applied = None
                await self.overlay.apply(plan)
                self._applied = plan
            self.peer_addresses = roster.tunnel_addresses()
            self.peer_ids = {address: node_id for node_id, address in self.peer_addresses.items()}
            self._store.raft.set_peers(self.peer_addresses)
            if in_swarm and (identity.roster is None or roster.members != identity.roster.members):
                await self._identity.update(roster=roster)
            self._followed = identity, state, version

    async def until_applied(self, version: int) -> None:
        """Returns once the kernel forwards as this version of the state says, or a later one."""
        await self._store.until(lambda: self._store.state.version >= version)
        await self.reconcile()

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
