"""`swarm init` and `swarm join`."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator

from msgspec.structs import replace

from agent.identity import new_id
from agent.membership.facts import check_subnets_are_free, choose_address
from agent.membership.join_port import listen_for_joins
from agent.membership.newcomer import ask_to_join, resolve_member
from agent.membership.seat import Seat
from swarm.commands.cluster import InitSwarm
from swarm.errors import Conflict, HostError, Unavailable
from swarm.join.handshake import Application, Terms
from swarm.join.token import SECRET_BYTES, Token
from swarm.overlay.wireguard import available_implementation
from swarm.specs import DEFAULT_NETWORK

READY_TIMEOUT = 30
_ALREADY = "this node is already part of a swarm; `ign swarm leave` takes it out"
log = logging.getLogger(__name__)


async def check_machine_can_enter(seat: Seat, address: str) -> None:
    """What a swarm will need of this machine, checked before anything changes."""
    if seat.in_swarm:
        return
    if await available_implementation() is None:
        raise HostError("this kernel has no WireGuard, and wireguard-go is not installed; install it")
    port = seat.config.network.wireguard_port
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("", port))
        except OSError:
            raise HostError(f"UDP port {port} is in use; free it, or set another --wireguard-port") from None
    listen_for_joins(address, seat.config.network.join_port).close()


def check_has_no_work(seat: Seat) -> None:
    """A node that is alone may exchange its cluster for another only while that holds no work."""
    if seat.in_swarm:
        return
    state = seat.store.state
    if state.vms or state.services:
        raise Conflict(
            "this node has VMs or services of its own, whose addresses would clash with the swarm's; "
            "remove them first (`ign ps -a`, `ign service ls`)"
        )
    networks = state.networks.keys() - {DEFAULT_NETWORK}
    held = {"volume": state.volumes, "secret": state.secrets, "config": state.configs, "network": networks}
    if kind := next((kind for kind, records in held.items() if records), None):
        raise Conflict(
            f"this node has {kind}s of its own, which would be lost; see `ign {kind} ls`, and remove them"
        )


@contextlib.contextmanager
def giving_up_own_cluster(seat: Seat) -> Iterator[None]:
    check_has_no_work(seat)
    seat.store.closed_to_writes = "this node is entering a swarm; try again in a moment"
    try:
        yield
    finally:
        seat.store.closed_to_writes = ""


async def init_swarm(seat: Seat, advertise: str) -> None:
    async with seat.lock:
        if seat.in_swarm:
            raise Conflict(_ALREADY)
        local = await choose_address(advertise or seat.config.network.advertise_address)
        await check_machine_can_enter(seat, local.address)
        await seat.store.write(
            InitSwarm(
                node_id=seat.store.node_id,
                facts=seat.facts(local.address),
                underlay_mtu=local.mtu,
                signing_seed=os.urandom(32),
                join_secret=os.urandom(SECRET_BYTES),
            )
        )
        seat.address = local.address
        await seat.go_online()
        log.info("started a swarm on %s", local.address)


async def _is_working_member(seat: Seat, token: Token) -> bool:
    """One that cannot reach its swarm joins anew: it may have been removed, or have missed a recovery."""
    roster = seat.identity.roster
    if roster is None:
        return False
    if roster.fingerprint != token.fingerprint:
        raise Conflict(_ALREADY)
    try:
        await seat.store.refresh(timeout=3)
    except Unavailable:
        return False
    # Any other token that a member accepts is that of a swarm recovered from this one.
    return token == Token.of(seat.store.state.cluster)


async def join_swarm(seat: Seat, target: str, token_text: str, advertise: str) -> None:
    """Safe to repeat, wherever an earlier attempt was interrupted."""
    token = Token.parse(token_text)
    member = await resolve_member(target)
    async with seat.lock:
        if not await _is_working_member(seat, token):
            local = await choose_address(advertise or seat.config.network.advertise_address, member[0])
            await check_machine_can_enter(seat, local.address)
            with giving_up_own_cluster(seat):
                await _enter(seat, member, token, local.address)
    await _await_ready(seat)
    log.info("joined the swarm through %s", member[0])


async def _enter(seat: Seat, member: tuple[str, int], token: Token, address: str) -> None:
    application = Application(new_id(), seat.facts(address))

    async def meet(terms: Terms) -> None:
        await check_subnets_are_free(*terms.subnets)
        # The swarm must admit the new id without the old one's vote, which it is about to lose.
        seat.store.raft.set_peers({})

    async with seat.dataplane.lock:
        roster = await ask_to_join(member, token, application, meet)
    identity = replace(
        seat.identity,
        node_id=application.node_id,
        cluster_id=roster.cluster_id,
        roster=roster,
        unannounced_images=seat.identity.unannounced_images if seat.in_swarm else seat.own_images(),
    )
    await seat.switch(identity, address)


async def _await_ready(seat: Seat) -> None:
    store = seat.store

    def is_ready() -> bool:
        node = store.state.nodes.get(store.node_id)
        return bool(node and node.state == "ready" and node.platform and not seat.identity.unannounced_images)

    if not await store.until_or_timeout(is_ready, READY_TIMEOUT):
        raise Unavailable(
            f"this node was admitted, but no tunnel came up within {READY_TIMEOUT} s; open UDP port "
            f"{seat.config.network.wireguard_port} between the nodes, and it will finish by itself"
        )
