"""The routes that reach into VMs."""

from agent.api.archives import ArchiveRoutes
from agent.api.execs import ExecRoutes
from agent.api.logs import LogRoutes
from agent.api.routing import Route
from agent.api.usage import UsageRoutes
from agent.peers.owners import Owners
from swarm.store import Store


def routes_into_vms(store: Store, owners: Owners) -> list[Route]:
    groups = (LogRoutes, ExecRoutes, ArchiveRoutes, UsageRoutes)
    return [route for group in groups for route in group(store, owners).routes()]
