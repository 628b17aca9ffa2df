"""Answers other agents' calls about this node's blobs, snapshots and VMs."""

from ipaddress import IPv4Network, collapse_addresses

from agent.dataplane import Dataplane
from agent.images.peers import send_blob
from agent.images.store import BlobStore
from agent.images.turns import AwaitTurn, Turns
from agent.peers import messages
from agent.snapshots.messages import ReadSnapshot, TakeHibernated
from agent.vms.calls import serve_vm_call
from agent.vms.dormant_moves import take_hibernated
from agent.vms.moves import Moves
from agent.vms.supervisor import Supervisor
from swarm.errors import InvalidInput, Unavailable
from swarm.link import Link
from swarm.overlay.underlay import host_routes
from swarm.roster import Roster
from swarm.store import Store
from swarm.tasks import first_of

REQUEST_TIMEOUT = 5
MAX_ROUTES = 256


async def _routes_overlapping(subnets: list[str]) -> list[str]:
    """If there are too many, the subnets count as taken whole."""
    wanted = [IPv4Network(subnet) for subnet in subnets]
    routes = list(collapse_addresses(r for r in await host_routes() if any(map(r.overlaps, wanted))))
    return subnets if len(routes) > MAX_ROUTES else [str(route) for route in routes]


class PeerServer:
    def __init__(
        self, store: Store, blobs: BlobStore, supervisor: Supervisor, moves: Moves, dataplane: Dataplane
    ) -> None:
        self._dataplane = dataplane
        self._store = store
        self._blobs = blobs
        self._supervisor = supervisor
        self._moves = moves
        self._turns = Turns()

    async def converse(self, link: Link) -> None:
        request = await link.receive(REQUEST_TIMEOUT)
        await link.send(messages.Accepted())
        if isinstance(request, messages.GetBlob):
            await send_blob(self._blobs, request.digest, link)
        elif isinstance(request, AwaitTurn):
            await self._turns.serve(link, request)
        elif isinstance(request, messages.GetRoster):
            await link.send(messages.KnownRoster(Roster.of(self._store.state)))
        elif isinstance(request, messages.WatchMove):
            await first_of(self._moves.watch(link, request.move_id), link.hung_up())
        elif isinstance(request, messages.AwaitNetwork):
            await self._catch_up(request.state_version)
            await self._dataplane.until_applied(request.state_version)
            await link.send(messages.Done())
        elif isinstance(request, messages.FindRoutes):
            await link.send(messages.KnownRoutes(await _routes_overlapping(request.subnets)))
        elif isinstance(request, ReadSnapshot):
            await self._supervisor.host.snapshots.serve(link, request)
        elif isinstance(request, messages.VmCall):
            await self._catch_up(request.state_version)
            await self._serve_vm(link, request)
        elif not isinstance(request, messages.Ping):
            raise InvalidInput(f"{type(request).__name__} is not a call")

    async def _catch_up(self, version: int) -> None:
        store = self._store
        if not await store.until_or_timeout(lambda: store.state.version >= version, REQUEST_TIMEOUT):
            raise Unavailable(f"node {store.state.node_name(store.node_id)} is catching up; try again")

    async def _serve_vm(self, link: Link, request: messages.VmCall) -> None:
        if isinstance(request, messages.AwaitRemoval):
            await self._supervisor.await_removal(request.vm_id)
            await link.send(messages.Done())
            return
        if isinstance(request, TakeHibernated):
            await take_hibernated(self._store, self._supervisor, link, request)
            return
        local = await self._supervisor.find(request.vm_id)
        if isinstance(request, messages.AwaitCompliance):
            await local.comply()
            await link.send(messages.Done())
        else:
            await serve_vm_call(link, local, request)
