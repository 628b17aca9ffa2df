"""What becomes of translated connections when a VM moves or ends, a backend leaves, or nothing is said.

A connection either goes on or is reset: an end that is only waiting must never wait for ever.
"""

import asyncio
import functools
import logging
import socket
from collections.abc import Callable, Collection, Iterable, Set

from swarm.errors import IgniteError
from swarm.overlay.conntrack import ESTABLISHED, SYN_SENT, Conntrack, Direction, Flow, conntrack_setting
from swarm.overlay.kernel import explained, host_addresses
from swarm.overlay.plan import Change, Share
from swarm.overlay.prompts import Prompter

# We read about this many flows in the time that the kernel takes to search its table once.
_FLOWS_PER_SEARCH = 1000
_LIMIT_CHECK_INTERVAL = 2
_LONGEST_BETWEEN_ROUNDS = 3600
log = logging.getLogger(__name__)


async def _attempt(purpose: str, work: Callable[[], None]) -> None:
    try:
        with explained(purpose):
            await asyncio.to_thread(work)
    except IgniteError as error:
        log.warning("%s", error)


def _end(table: Conntrack, flows: Iterable[Flow], dead: Set[str] = frozenset()) -> None:
    """Leaves connections that are closing to finish."""
    established = []
    for flow in flows:
        if flow.tcp_state in (0, SYN_SENT, ESTABLISHED):
            table.delete(flow)
        if flow.tcp_state == ESTABLISHED:
            established.append(flow)
    if established:
        with Prompter() as prompter:
            for flow in established:
                for direction in (flow.request, flow.reply):
                    if direction.source not in dead:
                        prompter.prompt(direction)


async def end_translations(vni: int, address: str) -> None:
    """Ends what a VM that has moved cannot take along. Frames for it must already go to its new node."""

    def end() -> None:
        with Conntrack() as table:
            opened = [
                flow for flow in table.flows_from(address) if flow.is_translated and not flow.is_portable
            ]
            # In host mode the client's address is kept, so replies leave by whichever node the VM is on.
            served = [
                flow
                for flow in table.flows_served_by(address)
                if flow.is_balanced and flow.reply.destination == flow.request.source
            ]
            if served:
                with Prompter() as prompter:
                    served = [flow for flow in served if not prompter.bridge_to(flow.request.destination)]
            _end(table, opened + served)

    await _attempt(f"reset the connections of {address} on segment {vni}", end)


async def end_calls_of(virtual_addresses: Set[str]) -> None:
    def end() -> None:
        with Conntrack() as table:
            _end(table, [flow for flow in table.flows() if flow.request.destination in virtual_addresses])

    await _attempt("reset the connections of a removed service", end)


def _addresses(share: Share) -> set[str]:
    return {endpoint.address for endpoint in share.endpoints}


def _end_flows_of(table: Conntrack, dead: Set[str]) -> None:
    if conntrack_setting("count") < 2 * len(dead) * _FLOWS_PER_SEARCH:
        flows = [flow for flow in table.flows() if flow.request.source in dead or flow.reply.source in dead]
    else:
        flows = [flow for each in dead for flow in (*table.flows_from(each), *table.flows_served_by(each))]
    _end(table, [flow for flow in flows if flow.is_translated], dead)


def _udp_routes(share: Share) -> dict[int, tuple[int, tuple[str, ...]]]:
    """The target port and the backends of each published UDP port."""
    return {
        port.published: (port.target, share.local_backends if port.mode == "host" else share.backends)
        for port in share.ports
        if port.protocol == "udp"
    }


def _redirect_datagrams(table: Conntrack, changes: Collection[Change]) -> None:
    """A UDP flow has no end, so it would stay with its backend for as long as the client kept sending."""
    virtual: dict[str, set[str]] = {}  # the backends of those that may have lost some
    ports: dict[int, tuple[int, tuple[str, ...]]] = {}
    for old, new in changes:
        earlier = {each.address: set(each.backends) for each in old.virtual_addresses}
        for each in new.virtual_addresses:
            # To an agent that has just started, all are new.
            if each.address not in earlier or earlier[each.address].difference(each.backends):
                virtual[each.address] = set(each.backends)
        if (before := _udp_routes(old)) != (after := _udp_routes(new)):
            ports |= dict.fromkeys(before.keys() - ports.keys(), (0, ())) | after
    if not virtual and not ports:
        return
    own = host_addresses() if ports else set()
    for flow in table.flows_over(socket.IPPROTO_UDP):
        request, reply = flow.request, flow.reply
        if flow.is_translated and not flow.is_balanced:
            continue  # a guest's query to its gateway, or its flow to the outside
        if request.destination in virtual:
            if reply.source not in virtual[request.destination]:
                table.delete(flow)
        elif request.destination in own and request.destination_port in ports:
            # Also a flow that began before the port was published, and so has no translation.
            target, backends = ports[request.destination_port]
            if reply.source_port != target or reply.source not in backends:
                table.delete(flow)


def follow_changes(changes: Collection[Change]) -> None:
    """Call it once the rules are as the changes say. Blocks."""
    with Conntrack() as table:
        _redirect_datagrams(table, changes)
        if dead := {address for old, new in changes for address in _addresses(old) - _addresses(new)}:
            _end_flows_of(table, dead)


def _renew_idle_connections(limit: int, prompted: set[Direction]) -> None:
    """Replaces `prompted`. A guest that stays silent is taken for dead, and the other end is reset."""
    with Conntrack() as table, Prompter() as prompter:
        idle = [
            flow
            for flow in table.flows_over(socket.IPPROTO_TCP)
            if flow.tcp_state == ESTABLISHED and flow.is_translated and flow.seconds_left < limit * 3 / 4
        ]
        _end(table, [flow for flow in idle if flow.request in prompted and flow.seconds_left < limit / 4])
        prompted.clear()
        for flow in idle:
            # The host may have translations that are none of ours.
            if ours := [each for each in (flow.reply, flow.request) if prompter.bridge_to(each.source)]:
                prompter.prompt(ours[0])
                prompted.add(flow.request)


async def keep_idle_connections() -> None:
    """Has the guest of a connection speak before the host forgets the translation: by default in 5 days."""
    loop = asyncio.get_running_loop()
    prompted: set[Direction] = set()
    last_round = -float(_LONGEST_BETWEEN_ROUNDS)
    while True:
        await asyncio.sleep(_LIMIT_CHECK_INTERVAL)
        try:
            limit = conntrack_setting("tcp_timeout_established")
        except FileNotFoundError:  # no rule has been loaded yet
            continue
        if loop.time() - last_round >= min(limit / 8, _LONGEST_BETWEEN_ROUNDS):
            last_round = loop.time()
            await _attempt(
                "renew idle connections", functools.partial(_renew_idle_connections, limit, prompted)
            )
