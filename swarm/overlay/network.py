"""Makes this node's kernel match a plan, from whatever it finds. Packets never pass through Python."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Sequence, Set
from pathlib import Path

from pyroute2 import NetlinkError

from swarm.errors import HostError, InvalidInput
from swarm.overlay import names
from swarm.overlay.firewall import Firewall
from swarm.overlay.kernel import Kernel, our_links_that_are_up, set_sysctl
from swarm.overlay.nameserver import NameServer
from swarm.overlay.plan import Plan
from swarm.overlay.resolvers import Resolvers
from swarm.overlay.segments import Segments, same_links
from swarm.overlay.wireguard import Implementation, Mesh
from swarm.overlay.worker import Worker

log = logging.getLogger(__name__)


def _whereabouts(plan: Plan) -> object:
    return plan.tunnel, [(segment.vni, segment.endpoints) for segment in plan.segments]


class Overlay:
    """One for each network namespace: it removes any link with a name of ours that its plan lacks."""

    def __init__(self, directory: Path, tag: str, resolvers: Sequence[str] | None) -> None:
        self.tunnel_interface = names.tunnel_name(tag)
        self._worker = Worker()
        self._kernel = Kernel()
        self._segments = Segments(self._kernel)
        self._mesh = Mesh(self._worker, self._kernel, directory, self.tunnel_interface)
        self._firewall = Firewall()
        self._resolvers = Resolvers(resolvers)
        self._name_servers: dict[tuple[int, str], NameServer] = {}  # by bridge index and gateway
        self._lock = asyncio.Lock()
        self._wanted: Plan | None = None
        self._applied: Plan | None = None  # None while the kernel's state is unknown

    @property
    def wireguard(self) -> Implementation | None:
        return self._mesh.implementation

    async def apply(self, plan: Plan) -> None:
        """Endpoints move first, and at once: a migrating VM is paused while they do."""
        async with self._changing("set up the network"):
            self._wanted = plan
            previous, self._applied = self._applied, None
            if previous is None:
                await self._reconcile(plan)
            else:
                await self._update(previous, plan)
            self._applied = plan

    async def check(self) -> None:
        """Puts back what was lost since the last call, and tries a plan that failed once more."""
        await self._resolvers.refresh()
        async with self._changing("repair the network"):
            if self._wanted is None:
                return
            if self._applied is None or not await self._worker.run(self._tend_host):
                log.warning("the network differs from its plan; setting it up again")
                self._applied = None
                await self._reconcile(self._wanted)
                self._applied = self._wanted
            elif not self._firewall.is_untouched():
                await self._firewall.reload(self._wanted)

    async def create_tap(self, vni: int, address: str) -> str:
        """The tap gets traffic only while the plan has the address on this node. It may always send."""
        async with self._changing(f"make a tap for {address}"):
            return await self._worker.run(self._segments.create_tap, vni, address)

    async def remove_tap(self, vni: int, address: str) -> None:
        async with self._changing(f"remove the tap of {address}"):
            await self._worker.run(self._segments.remove_tap, vni, address)

    async def remove_taps_except(self, wanted: Set[tuple[int, str]]) -> None:
        async with self._changing("remove unused taps"):
            await self._worker.run(self._segments.remove_taps_except, frozenset(wanted))

    async def close(self) -> None:
        """Stops DNS. Forwarding goes on, and the next `Overlay` adopts it."""
        async with self._lock:
            self._wanted = self._applied = None
            while self._name_servers:
                await self._name_servers.popitem()[1].close()
            await self._mesh.close()
            await self._worker.run(self._kernel.close)

    @contextlib.asynccontextmanager
    async def _changing(self, purpose: str) -> AsyncIterator[None]:
        async with self._lock:
            try:
                yield
            except NetlinkError as error:
                raise HostError(f"cannot {purpose}: {os.strerror(error.code)}; run `ign doctor`") from error
            except OSError as error:
                raise HostError(f"cannot {purpose}: {error}; run `ign doctor`") from error
            except ValueError as error:
                raise InvalidInput(f"cannot {purpose}: {error}") from error

    async def _reconcile(self, plan: Plan) -> None:
        # Rules before links, so that no link is ever open without them. The tunnel comes last, so that
        # trouble with it leaves this node's own VMs served.
        await self._firewall.reload(plan)
        await self._worker.run(set_sysctl, "ipv4/ip_forward", 1)
        await self._worker.run(self._segments.reconcile, plan)
        await self._resolvers.refresh()
        await self._serve_names(plan)
        await self._mesh.reconcile(plan.tunnel)

    async def _update(self, old: Plan, new: Plan) -> None:
        if _whereabouts(old) != _whereabouts(new):
            await self._worker.run(self._segments.move, old, new)
        await self._firewall.apply(new)
        if not same_links(old, new):
            await self._worker.run(self._segments.reconcile, new)
        await self._serve_names(new)
        await self._mesh.update(old.tunnel, new.tunnel)

    def _tend_host(self) -> bool:
        """Returns whether every link is as we left it. A dead wireguard-go takes its link along."""
        set_sysctl("ipv4/ip_forward", 1)
        self._mesh.trim_log()
        return (self._segments.links | self._mesh.links).items() <= our_links_that_are_up().items()

    async def _serve_names(self, plan: Plan) -> None:
        bridges = self._segments.links
        wanted = {(bridges[names.bridge_name(each.vni)], each.gateway): each for each in plan.segments}
        for key in self._name_servers.keys() - wanted.keys():
            await self._name_servers.pop(key).close()
        for key, segment in wanted.items():
            if key not in self._name_servers:
                bridge, address = names.bridge_name(segment.vni), (segment.gateway, names.DNS_PORT)
                try:
                    self._name_servers[key] = NameServer(bridge, address, self._resolvers)
                except OSError as error:
                    raise HostError(
                        f"cannot serve DNS on {segment.gateway}:{names.DNS_PORT}: {error.strerror};"
                        " see whether another agent runs here"
                    ) from None
            self._name_servers[key].names = segment.names
