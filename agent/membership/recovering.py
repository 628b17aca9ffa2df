"""`swarm recover` and `swarm restore`: a new swarm of one node, from this node's log or from a backup."""

import asyncio
import logging
import os
import time

from msgspec.structs import replace

from agent.identity import new_id
from agent.membership.facts import check_subnets_are_free, choose_address
from agent.membership.joining import check_has_no_work, check_machine_can_enter, giving_up_own_cluster
from agent.membership.seat import Seat
from swarm.errors import Conflict, Unavailable
from swarm.join.token import SECRET_BYTES
from swarm.machine import ClusterMachine
from swarm.raft import found_from_snapshot, replay_whole_log
from swarm.recovery import make_sole_member
from swarm.roster import Roster
from swarm.state import State

log = logging.getLogger(__name__)


async def _found_from(seat: Seat, machine: ClusterMachine, address: str) -> None:
    node_id, state = seat.identity.node_id, machine.state
    make_sole_member(state, node_id, seat.facts(address), new_id(), os.urandom(SECRET_BYTES), time.time())
    images = () if seat.in_swarm else seat.own_images()
    identity = replace(
        seat.identity, cluster_id=state.cluster.id, roster=Roster.of(state), unannounced_images=images
    )
    snapshot = await asyncio.to_thread(machine.snapshot())
    await asyncio.to_thread(found_from_snapshot, seat.log_directory(identity), node_id, snapshot)
    await seat.switch(identity, address)


async def recover_swarm(seat: Seat) -> None:
    async with seat.lock:
        if seat.has_lost_log:
            raise Conflict("this node has lost its log; recover on another node, or use `ign swarm restore`")
        if not seat.in_swarm:
            raise Conflict("this node is not part of a swarm")
        try:
            await seat.store.refresh(timeout=5)
        except Unavailable:
            pass
        else:
            raise Conflict(
                "the swarm has a quorum, so there is nothing to recover; `ign node rm` removes nodes"
            )
        machine = ClusterMachine()
        await asyncio.to_thread(replay_whole_log, seat.log_directory(seat.identity), machine)
        if machine.state.founded is None:
            raise Conflict("this node never received the swarm's state; recover on another node")
        await _found_from(seat, machine, seat.address)
        log.warning("recovered the swarm, with this node as its only member")


def check_can_restore(seat: Seat) -> None:
    if seat.in_swarm and not seat.has_lost_log:
        raise Conflict(
            "this node is part of a swarm; restore on a fresh node, or run `ign swarm leave` first"
        )
    check_has_no_work(seat)


async def restore_swarm(seat: Seat, state: State, advertise: str) -> None:
    async with seat.lock:
        check_can_restore(seat)
        await check_subnets_are_free(
            state.cluster.node_subnet, *(net.subnet for net in state.networks.values())
        )
        address = (await choose_address(advertise or seat.config.network.advertise_address)).address
        await check_machine_can_enter(seat, address)
        machine = ClusterMachine()
        machine.state = state
        with giving_up_own_cluster(seat):
            await _found_from(seat, machine, address)
        log.warning("restored the swarm from a backup, with this node as its only member")
