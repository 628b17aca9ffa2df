"""Routes for monitors and load balancers. They are all that the optional TCP address serves."""

import asyncio

from aiohttp import web

from agent.api.exchange import READ_PATIENCE
from agent.api.routing import Route, Stream, get
from agent.dataplane import Dataplane
from agent.metrics.exporter import Exporter
from swarm.api.cluster import Verdict
from swarm.errors import HostError, Unavailable
from swarm.store import Store

_METRICS = Stream("text/plain")


class MonitoringRoutes:
    def __init__(self, store: Store, dataplane: Dataplane, exporter: Exporter) -> None:
        self._store = store
        self._dataplane = dataplane
        self._exporter = exporter

    def routes(self) -> list[Route]:
        return [
            get("/metrics", self._metrics, "Metrics for Prometheus", sends=_METRICS),
            get("/health", self._health, "200 if the agent answers and can write its log, else 503"),
            get("/ready", self._ready, "200 if the node is up to date, up and forwarding, else 503"),
        ]

    async def _metrics(self, _request: web.Request) -> web.Response:
        kind = f"{_METRICS.media_type}; version=0.0.4; charset=utf-8"
        return web.Response(body=await self._exporter.scrape(), headers={"Content-Type": kind})

    async def _health(self, _request: web.Request) -> Verdict:
        if self._store.out_of_order:
            raise Unavailable(self._store.out_of_order)
        return Verdict("ok")

    async def _ready(self, _request: web.Request) -> Verdict:
        store = self._store
        await store.refresh(timeout=READ_PATIENCE)
        node = store.state.nodes.get(store.node_id)
        if node is None or node.state != "ready" or not node.platform:
            raise Unavailable("the swarm does not count this node as up yet; see `ign doctor` if that lasts")
        try:
            await asyncio.wait_for(self._dataplane.until_applied(store.state.version), READ_PATIENCE)
        except (TimeoutError, HostError) as error:
            raise Unavailable(str(error) or "this node's network is still being set up; try again") from None
        return Verdict("ok")
