"""Routes about this node, the swarm and its nodes."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version

from aiohttp import web

from agent.api.exchange import parse, refresh_if_possible, reply
from agent.api.views import natural_order, node_view
from agent.membership import Membership
from swarm.api import Check, Info, InitRequest, Invitation, JoinRequest
from swarm.errors import Conflict
from swarm.join.token import Token
from swarm.lookup import find_node
from swarm.store import Store
from swarm.tasks import uninterrupted


class SwarmRoutes:
    def __init__(
        self, store: Store, membership: Membership, examine: Callable[[], Awaitable[list[Check]]]
    ) -> None:
        self._store = store
        self._membership = membership
        self._examine = examine
        self._version = version("ignite-swarm")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/info", self._info),
            web.get("/doctor", self._doctor),
            web.post("/swarm/init", self._init),
            web.post("/swarm/join", self._join),
            web.get("/swarm/join-token", self._join_token),
            web.get("/nodes", self._list_nodes),
            web.get("/nodes/{node}", self._inspect_node),
        ]

    async def _info(self, request: web.Request) -> web.Response:
        membership = self._membership
        return reply(
            request,
            Info(
                self._version,
                self._store.node_id,
                membership.name,
                membership.cluster_id,
                membership.in_swarm,
            ),
        )

    async def _doctor(self, request: web.Request) -> web.Response:
        return reply(request, await self._examine())

    async def _init(self, request: web.Request) -> web.Response:
        body = await parse(request, InitRequest)
        await uninterrupted(self._membership.init(body.advertise_address))
        return await self._join_token(request)

    async def _join(self, request: web.Request) -> web.Response:
        body = await parse(request, JoinRequest)
        await uninterrupted(self._membership.join(body.address, body.token, body.advertise_address))
        return await self._info(request)

    async def _join_token(self, request: web.Request) -> web.Response:
        if not self._membership.in_swarm:
            raise Conflict("this node is not part of a swarm; `ign swarm init` starts one")
        await refresh_if_possible(request, self._store)
        state = self._store.state
        token = Token.of(state.cluster).text()
        facts = find_node(state, self._store.node_id).facts
        return reply(request, Invitation(token, f"{facts.address}:{facts.join_port}"))

    async def _list_nodes(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        nodes = sorted(self._store.state.nodes.values(), key=lambda node: natural_order(node.name))
        return reply(request, [node_view(self._store, node) for node in nodes])

    async def _inspect_node(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        return reply(
            request, node_view(self._store, find_node(self._store.state, request.match_info["node"]))
        )
