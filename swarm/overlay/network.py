"""Makes this node's kernel match a plan, from whatever it finds. Packets never pass through Python."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Mapping, Sequence, Set
from pathlib import Path

from swarm.errors import HostError, NotFound
from swarm.overlay import names
from swarm.overlay.directory import Directory
from swarm.overlay.firewall import Firewall
from swarm.overlay.kernel import Kernel, explained, our_taps, set_sysctl
from swarm.overlay.names import Card
from swarm.overlay.nameserver import NameServer
from swarm.overlay.plan import NOTHING, Layout, Share
from swarm.overlay.resolvers import Resolvers
from swarm.overlay.retirement import Retirement
from swarm.overlay.segments import Segments, places_of
from swarm.overlay.switch import Place
from swarm.overlay.wireguard import Implementation, Mesh
from swarm.overlay.worker import Worker
from swarm.tasks import Beacon

SEGMENT_TIMEOUT = 10
log = logging.getLogger(__name__)


def _set_sysctls() -> None:
    set_sysctl("ipv4/ip_forward", 1)
    # Leaves the choice to each link. Otherwise ours could not turn them off.
    set_sysctl("ipv4/conf/all/send_redirects", 0)
    # A segment that conntrack takes to be out of its window is not translated, and its receiver answers
    # it with a reset. Conntrack cannot know the windows of a connection that has come with a VM.
    set_sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)


def _delete_link(index: int) -> None:
    """On a socket of its own: it takes tens of milliseconds, for which no move or start should wait."""
    with contextlib.closing(Kernel()) as kernel:
        kernel.delete_link(index)


class Overlay:
    """One for each network namespace: it removes any link with a name of ours that its plan lacks."""

    def __init__(self, directory: Path, tag: str, resolvers: Sequence[str] | None) -> None:
        self.tunnel_interface = names.tunnel_name(tag)
        self._worker = Worker()
        self._kernel = Kernel()
        self._segments = Segments(self._kernel)
        self._mesh = Mesh(self._worker, self._kernel, directory, self.tunnel_interface)
        self._resolvers = Resolvers(resolvers)
        self._name_servers: dict[tuple[int, str], NameServer] = {}  # by bridge index and gateway
        self._shares: dict[str, Share] = {}
        self._directory = Directory()
        self._retirement = Retirement()
        self._firewall = Firewall(self._shares)
        self._moves: dict[Card, Place | None] = {}  # that the kernel has yet to hear of
        self._lock = asyncio.Lock()
        self._wanted: Layout | None = None
        self._applied: Layout | None = None  # None while the kernel's state is unknown
        self._has_applied = Beacon()

    @property
    def wireguard(self) -> Implementation | None:
        return self._mesh.implementation

    async def apply(self, layout: Layout, shares: Mapping[str, Share]) -> None:
        """Takes the shares that have changed, by owner, and keeps them even if it fails.

        Endpoints move first, and at once: a migrating VM is paused while they do. Balancing follows
        in `settle`.
        """
        self._wanted = layout
        self._note(self._retirement.extend(self._shares, shares))
        await self._catch_up("set up the network")

    async def handshakes(self) -> dict[str, int]:
        """By the peer's public key, when the last one was."""
        with explained("read the tunnel's state"):
            return await self._mesh.handshakes()

    async def settle(self) -> None:
        """On return, new connections and all datagrams go where the shares say."""
        with explained("change the rules"):
            await self._firewall.settle()

    async def until_unsettled(self) -> None:
        await self._firewall.until_unsettled()

    async def check(self) -> None:
        """Puts back what was lost since the last call, and tries a plan that failed once more."""
        await self._resolvers.refresh()
        async with self._changing("repair the network"):
            if self._wanted is None:
                return
            if self._applied is None or not await self._worker.run(self._tend_host):
                log.warning("the network differs from its plan; setting it up again")
                self._applied = None
        self._note(await self._retirement.expire())
        await self._catch_up("repair the network")
        await self.settle()

    async def create_tap(self, vni: int, address: str) -> str:
        """The tap gets traffic only while the plan has the address on this node. It may always send."""
        async with self._plugging_in(vni, address):
            return await self._worker.run(self._segments.create_tap, vni, address)

    async def adopt_tap(self, name: str, vni: int, address: str) -> str:
        """Makes a spare tap what `create_tap` would have made. Harmless if that has been done."""
        async with self._plugging_in(vni, address):
            return await self._worker.run(self._segments.adopt_tap, name, vni, address)

    async def release_tap(self, vni: int, address: str, new_name: str) -> None:
        """Makes it a spare tap, which is down. Harmless if that has been done."""
        async with self._changing(f"unplug the tap of {address}"):
            await self._worker.run(self._segments.release_tap, vni, address, new_name)
        self._firewall.dismiss((vni, address))

    async def remove_tap(self, vni: int, address: str) -> None:
        purpose = f"remove the tap of {address}"
        async with self._changing(purpose):
            tap = await self._worker.run(self._segments.forget_tap, vni, address)
        self._firewall.dismiss((vni, address))
        if tap:
            with explained(purpose):
                await asyncio.to_thread(_delete_link, tap)

    async def remove_taps_except(self, wanted: Set[Card]) -> None:
        for card in (await asyncio.to_thread(our_taps)).keys() - wanted:
            await self.remove_tap(*card)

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
            with explained(purpose):
                yield

    @contextlib.asynccontextmanager
    async def _plugging_in(self, vni: int, address: str) -> AsyncIterator[None]:
        """Waits for the segment, since a VM may be started an instant before its new network is planned."""
        purpose = f"make a tap for {address}"
        try:
            async with asyncio.timeout(SEGMENT_TIMEOUT):
                while not self._segments.has(vni):
                    await self._has_applied.wait()
        except TimeoutError:
            raise NotFound(
                f"network segment {vni} is not set up on this node; the agent's log says why"
            ) from None
        with explained(purpose):
            await self._firewall.admit((vni, address))
        async with self._changing(purpose):
            yield

    def _note(self, shares: Mapping[str, Share]) -> None:
        changes = {owner: (self._shares.get(owner, NOTHING), share) for owner, share in shares.items()}
        before: dict[Card, Place] = {}
        after: dict[Card, Place] = {}
        for owner, (old, new) in changes.items():
            before |= places_of(old)
            after |= places_of(new)
            if new == NOTHING:
                self._shares.pop(owner, None)
            else:
                self._shares[owner] = new
        self._moves |= {
            card: after.get(card) for card in before | after if before.get(card) != after.get(card)
        }
        self._directory.update(changes)
        self._firewall.note(changes)

    async def _catch_up(self, purpose: str) -> None:
        async with self._changing(purpose):
            if (layout := self._wanted) is None:
                return
            previous, self._applied = self._applied, None
            moves, self._moves = self._moves, {}
            try:
                if previous is None:
                    await self._reconcile(layout)
                else:
                    await self._update(previous, layout, moves)
            finally:
                self._has_applied.flash()
            self._applied = layout

    async def _reconcile(self, layout: Layout) -> None:
        # Rules before links, so that no link is ever open without them. The tunnel comes last, so that
        # trouble with it leaves this node's own VMs served.
        await self._firewall.reload(layout)
        await self._worker.run(_set_sysctls)
        await self._worker.run(self._segments.reconcile, layout, list(self._shares.values()))
        await self._resolvers.refresh()
        await self._serve_names(layout)
        await self._mesh.reconcile(layout.tunnel)

    async def _update(self, old: Layout, new: Layout, moves: Mapping[Card, Place | None]) -> None:
        if moves:
            await self._worker.run(self._segments.move, moves)
        if old != new:
            await self._firewall.rearrange(new)
            await self._worker.run(self._segments.rearrange, new)
            await self._serve_names(new)
            await self._mesh.update(old.tunnel, new.tunnel)

    def _tend_host(self) -> bool:
        """Returns whether every link is as we left it. A dead wireguard-go takes its link along."""
        _set_sysctls()
        self._mesh.trim_log()
        return self._segments.are_links_up(self._mesh.links)

    async def _serve_names(self, layout: Layout) -> None:
        self._directory.segments = {segment.vni: segment for segment in layout.segments}
        bridges = self._segments.links
        wanted = {(bridges[names.bridge_name(each.vni)], each.gateway): each for each in layout.segments}
        for key in self._name_servers.keys() - wanted.keys():
            await self._name_servers.pop(key).close()
        for key in wanted.keys() - self._name_servers.keys():
            segment = wanted[key]
            bridge, address = names.bridge_name(segment.vni), (segment.gateway, names.DNS_PORT)
            view_of = functools.partial(self._directory.view, segment)
            try:
                self._name_servers[key] = NameServer(bridge, address, view_of, self._resolvers)
            except OSError as error:
                raise HostError(
                    f"cannot serve DNS on {segment.gateway}:{names.DNS_PORT}: {error.strerror};"
                    " see whether another agent runs here"
                ) from None
