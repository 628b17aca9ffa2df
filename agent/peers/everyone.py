"""Calls to all nodes that are up. One that does not answer in time is left out."""

import asyncio
import logging
from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import TypeVar

from agent.peers.client import Peers
from agent.peers.messages import AwaitNetwork, Done, FindRoutes, KnownRoutes, Message
from swarm.errors import IgniteError
from swarm.store import Store

A = TypeVar("A", bound=Message)
ANSWER_TIMEOUT = 10
log = logging.getLogger(__name__)


class Everyone:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store = store
        self._peers = peers
        self._asking_of_network = asyncio.Lock()
        self._forwarded: tuple[str, int] = "", 0  # a cluster, and a version of its state

    async def _ask(self, node_id: str, request: Message, kind: type[A]) -> A | None:
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                with await self._peers.call(node_id, request) as link:
                    return await link.expect(kind)
        except (IgniteError, TimeoutError) as error:
            name, what = self._store.state.node_name(node_id), type(request).__name__
            log.warning("node %s did not answer %s: %s", name, what, str(error) or "it took too long")
            return None

    async def _ask_all(self, request: Message, kind: type[A]) -> dict[str, A]:
        """By the node's name."""
        nodes = [node for node in self._store.state.nodes.values() if node.state == "ready"]
        answers = await asyncio.gather(*(self._ask(node.id, request, kind) for node in nodes))
        return {node.name: answer for node, answer in zip(nodes, answers, strict=True) if answer}

    async def await_forwarding(self, version: int) -> None:
        """Until every node forwards as this version of the state says. Callers at one time share a round."""
        async with self._asking_of_network:
            state = self._store.state
            if self._forwarded[0] != state.cluster.id or self._forwarded[1] < version:
                asked = state.cluster.id, state.version
                await self._ask_all(AwaitNetwork(state.version), Done)
                self._forwarded = asked

    async def routes_overlapping(self, subnets: Iterable[IPv4Network]) -> dict[str, str]:
        """Each with the name of a node that has it."""
        answers = await self._ask_all(FindRoutes([str(subnet) for subnet in subnets]), KnownRoutes)
        return {route: name for name, known in answers.items() for route in known.subnets}
