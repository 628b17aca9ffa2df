"""A node that was away when the present leader joined has no tunnel to it, and only the leader feeds it."""

import asyncio
import contextlib

from agent.dataplane import Dataplane
from agent.peers.client import ACCEPT_TIMEOUT, Peers
from agent.peers.messages import GetRoster, KnownRoster
from swarm.errors import IgniteError
from swarm.roster import Roster
from swarm.store import Store

INTERVAL = 2
ASKED_AT_ONCE = 8


async def _ask(peers: Peers, node_id: str) -> Roster | None:
    with contextlib.suppress(IgniteError), await peers.call(node_id, GetRoster()) as link:
        return (await link.expect(KnownRoster, ACCEPT_TIMEOUT)).roster
    return None


async def seek_introductions(store: Store, peers: Peers, dataplane: Dataplane) -> None:
    """While it has no leader, the node asks the members that it knows, in turn, whom they know."""
    unasked: list[str] = []
    while True:
        await asyncio.sleep(INTERVAL)
        if store.raft.status.leader or store.out_of_order:
            continue
        unasked = unasked or [key for key in dataplane.peer_addresses if key != store.node_id]
        asked, unasked = unasked[:ASKED_AT_ONCE], unasked[ASKED_AT_ONCE:]
        for roster in await asyncio.gather(*(_ask(peers, node_id) for node_id in asked)):
            if roster and store.node_id in roster.members:
                with contextlib.suppress(IgniteError, OSError):
                    await dataplane.adopt_if_newer(roster)
