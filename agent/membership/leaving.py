"""`swarm leave`, and what a node does when the swarm lets it go."""

import asyncio
import contextlib
import logging

from agent.identity import Identity
from agent.membership.seat import Seat
from swarm.commands.nodes import BeginRemoval, RemoveNode, SetAvailability
from swarm.commands.vms import StopVm
from swarm.decisions.voters import FAREWELL
from swarm.errors import Conflict, IgniteError, NotFound, Unavailable
from swarm.lookup import find_node
from swarm.store import Store

RELEASE_TIMEOUT = 20
log = logging.getLogger(__name__)


def is_released(seat: Seat) -> bool:
    roster, state = seat.identity.roster, seat.store.state
    if roster is None or state.founded is None or state.version < roster.version:
        return False
    node = state.nodes.get(seat.store.node_id)
    return node is None or node.standing == "released"


async def become_alone(seat: Seat) -> None:
    await seat.sit_alone(Identity.alone(seat.identity.tag))
    log.info("this node has left its swarm")


async def _stop_replicas(store: Store) -> None:
    """Gracefully, while the rest of the swarm can still hear that they have ended."""
    replicas = [vm for vm in store.state.vms_on(store.node_id) if vm.replica and not vm.has_ended]
    for vm in replicas:
        with contextlib.suppress(NotFound):
            await store.write(StopVm(vm_id=vm.id, timeout=vm.spec.stop_grace_period))
    await store.until_or_timeout(
        lambda: all(vm.has_ended for vm in store.state.vms_on(store.node_id) if vm.replica),
        max((vm.spec.drain_period + vm.spec.stop_grace_period for vm in replicas), default=0) + 5,
    )


def _check_holds_nothing(store: Store) -> None:
    arriving = (vm for vm, move in store.state.moves() if move.destination == store.node_id != vm.node_id)
    if names := [vm.name for vm in (*store.state.vms_on(store.node_id), *arriving) if not vm.replica]:
        raise Conflict(
            f"this node holds {', '.join(names[:5])}{' and more' * (len(names) > 5)}; move them with "
            "`ign node drain`, remove them, or use --force, which powers them off"
        )
    if names := [v.name for v in store.state.volumes.values() if v.node_id == store.node_id and v.has_data]:
        raise Conflict(f"this node holds the volume {names[0]}; move it with a VM, remove it, or use --force")
    if names := [each.name for each in store.state.snapshots.values() if each.node_id == store.node_id]:
        raise Conflict(
            f"this node holds snapshot {names[0]}; move it with `ign node drain`, remove it, or use --force"
        )


async def _take_leave(seat: Seat, force: bool) -> None:
    store = seat.store
    await store.refresh(timeout=5)
    others = [node for node in store.state.nodes.values() if node.id != store.node_id]
    if not any(node.standing == "member" and node.state == "ready" for node in others):
        raise Conflict("this is the only node that is up, so leaving ends the swarm; use --force for that")
    if not force:
        _check_holds_nothing(store)
    availability = find_node(store.state, store.node_id).availability
    try:
        if availability == "active":
            await store.write(SetAvailability(node_id=store.node_id, availability="pause"))
        await _stop_replicas(store)
        if not force:
            _check_holds_nothing(store)
        await store.write(BeginRemoval(node_id=store.node_id, force=True))
    except Conflict:
        await store.write(SetAvailability(node_id=store.node_id, availability=availability))
        raise
    if not await store.until_or_timeout(lambda: is_released(seat), RELEASE_TIMEOUT):
        raise Unavailable("the swarm cannot do without this node's vote yet; it will leave when it can")
    # This spares the leader its wait. The answer may not come, since the removal closes the tunnels.
    with contextlib.suppress(TimeoutError, IgniteError):
        await asyncio.wait_for(store.write(RemoveNode(node_id=store.node_id)), FAREWELL)


async def leave_swarm(seat: Seat, force: bool) -> None:
    """With `force` the node goes even if the swarm cannot be told, and the swarm then sees it as down."""
    async with seat.lock:
        if not (seat.in_swarm or seat.has_lost_log):
            raise Conflict("this node is not part of a swarm")
        try:
            await _take_leave(seat, force)
        except (Unavailable, Conflict, NotFound) as error:
            if not force:
                raise
            log.warning("leaving without the swarm's consent: %s", error)
        await become_alone(seat)
