"""Routes about nodes."""

from aiohttp import web

from agent.api.exchange import flag, refresh_if_possible, request_id
from agent.api.routing import Route, delete, get, post
from agent.api.views import drain_view, natural_order, node_details, node_view, snapshot_drain_views
from swarm.api.nodes import DrainView, NodeDetails, NodeUpdateRequest, NodeView
from swarm.commands.nodes import BeginRemoval, LabelNode, SetAvailability
from swarm.errors import Conflict, Unavailable
from swarm.lookup import find_node
from swarm.records import Node
from swarm.store import Store, step_id
from swarm.validation import check_labels

REMOVAL_TIMEOUT = 20


class NodeRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[Route]:
        return [
            get("/nodes", self._list, "List the nodes"),
            get("/nodes/{node}", self._inspect, "Show a node; self is the one that answers"),
            delete("/nodes/{node}", self._remove, "Remove a node", query={"force": bool}),
            post("/nodes/{node}/update", self._update, "Change a node's availability or labels"),
            get("/nodes/{node}/drain", self._drain_status, "List what is still on a node"),
        ]

    def _find(self, request: web.Request) -> Node:
        name = request.match_info["node"]
        return find_node(self._store.state, self._store.node_id if name == "self" else name)

    async def _list(self, request: web.Request) -> list[NodeView]:
        await refresh_if_possible(request, self._store)
        nodes = sorted(self._store.state.nodes.values(), key=lambda node: natural_order(node.name))
        return [node_view(self._store, node) for node in nodes]

    async def _inspect(self, request: web.Request) -> NodeDetails:
        await refresh_if_possible(request, self._store)
        return node_details(self._store, self._find(request))

    async def _drain_status(self, request: web.Request) -> list[DrainView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        node_id = self._find(request).id
        views = [drain_view(state, vm) for vm in state.vms_on(node_id) if not (vm.has_ended and vm.replica)]
        views += [
            DrainView(f"volume {volume.name}", "ended", "no running VM has it, so it stays")
            for volume in state.volumes.values()
            if volume.node_id == node_id and volume.has_data and volume.id not in state.volume_holders
        ]
        views += snapshot_drain_views(state, state.nodes[node_id])
        return sorted(views, key=lambda view: natural_order(view.vm))

    async def _update(self, request: web.Request, body: NodeUpdateRequest) -> NodeView:
        check_labels("--label-add", body.label_add)
        await self._store.refresh()
        if body.label_add or body.label_rm:
            labelling = LabelNode(node_id=self._find(request).id, add=body.label_add, remove=body.label_rm)
            await self._store.write(labelling, step_id(request_id(request), "labels"))
        if body.availability:
            command = SetAvailability(node_id=self._find(request).id, availability=body.availability)
            await self._store.write(command, request_id(request))
        return node_view(self._store, self._find(request))

    async def _remove(self, request: web.Request) -> None:
        store, key, force = self._store, request_id(request), flag(request, "force")
        await store.refresh()
        if not store.has_applied(key):
            node = self._find(request)
            if node.id == store.node_id:
                raise Conflict(
                    f"{node.name} is this node; run `ign swarm leave`, or remove it from another node"
                )
            await store.write(BeginRemoval(node_id=node.id, force=force), key)
            if not await store.until_or_timeout(lambda: node.id not in store.state.nodes, REMOVAL_TIMEOUT):
                raise Unavailable(
                    f"the swarm cannot do without {node.name}'s vote yet; it will go when it can"
                )
