"""The routes that reach into VMs."""

from aiohttp import web

from agent.api.execs import ExecRoutes
from agent.api.logs import LogRoutes
from agent.peers.owners import Owners
from swarm.store import Store


def routes_into_vms(store: Store, owners: Owners) -> list[web.RouteDef]:
    return [*LogRoutes(store, owners).routes(), *ExecRoutes(store, owners).routes()]
