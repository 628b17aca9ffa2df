"""Gathers the metrics when Prometheus asks."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.metrics import disable_created_metrics

from agent.metrics.cluster import raft_metrics, swarm_metrics
from agent.metrics.machine import port_metrics, tunnel_metrics, vm_metrics
from agent.metrics.tally import Tally
from swarm.errors import IgniteError
from swarm.host.processes import Process
from swarm.overlay.network import Overlay
from swarm.store import Store

GATHER_TIMEOUT = 5
REST_FACTOR = 4  # after a scrape, the next waits this many times what that one held the event loop for
log = logging.getLogger(__name__)


class Exporter:
    def __init__(
        self, store: Store, overlay: Overlay, processes: Callable[[], Mapping[str, Process]]
    ) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._store = store
        self._overlay = overlay
        self._processes = processes
        self._gathered: list[Metric] = []
        self._scraping = asyncio.Lock()
        self._rest_until = 0.0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.tally = Tally(store, self._registry)

    def collect(self) -> Iterable[Metric]:
        return self._gathered

    async def scrape(self) -> bytes:
        store, now = self._store, asyncio.get_running_loop().time
        async with self._scraping:
            await asyncio.sleep(self._rest_until - now())
            began = now()
            self.tally.count_moves()
            gathered = [*raft_metrics(store), *swarm_metrics(store)]
            self._rest_until = now() + (now() - began) * REST_FACTOR
            for part in await asyncio.gather(
                _if_possible(vm_metrics(store.state, self._processes())),
                _if_possible(tunnel_metrics(store.state, self._overlay)),
                _if_possible(port_metrics(store.state)),
            ):
                gathered += part
            self._gathered = gathered
            return await asyncio.to_thread(generate_latest, self._registry)


async def _if_possible(gathering: Awaitable[list[Metric]]) -> list[Metric]:
    """A node in trouble is when the other metrics matter most."""
    try:
        return await asyncio.wait_for(gathering, GATHER_TIMEOUT)
    except (IgniteError, OSError) as error:
        log.warning("some metrics are missing: %s", str(error) or "gathering them took too long")
        return []
