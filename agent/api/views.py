"""From records to what the API shows."""

import re
from datetime import UTC, datetime

from msgspec.structs import asdict

from swarm.api.moves import MoveView
from swarm.api.nodes import DrainView, GuestCpu, NodeDetails, NodeView
from swarm.api.services import RolloutView, ServiceView
from swarm.api.vms import VmView
from swarm.commands.moves import can_move
from swarm.commands.services import version_of
from swarm.decisions.dependencies import hold_on_start, hold_on_update
from swarm.decisions.moves import destinations
from swarm.decisions.restarts import will_restart
from swarm.decisions.slots import final_replicas, nodes_for_global
from swarm.decisions.snapshots import home_of
from swarm.errors import Conflict
from swarm.overlay.addresses import tunnel_address
from swarm.placement import pinned_because
from swarm.platforms import platform_for_new_vm
from swarm.records import Attachment, Move, Node, PastMove, Rollout, Service, Vm
from swarm.state import State
from swarm.store import Store


def natural_order(name: str) -> str:
    """Puts web.2 before web.10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name.lower())


def shown_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def optional_time(seconds: float | None) -> str | None:
    return None if seconds is None else shown_time(seconds)


def node_view(store: Store, node: Node) -> NodeView:
    status, state = store.raft.status, store.state
    return NodeView(
        id=node.id,
        name=node.name,
        address=node.facts.address,
        state=node.state,
        role="leader" if node.id == status.leader else "voter" if node.id in status.voters else "learner",
        availability=node.availability,
        cpus=node.facts.cpus,
        memory_mib=node.facts.memory_mib,
        reserved_memory_mib=state.reserved_mib[node.id],
        vms=sum(not vm.has_ended for vm in state.vms_on(node.id)),
        self=node.id == store.node_id,
        standing=node.standing,
        labels=node.labels,
    )


def node_details(store: Store, node: Node) -> NodeDetails:
    state, guest_cpu = store.state, None
    if own := state.platforms.get(node.platform):
        given = platform_for_new_vm(state, own)
        withheld = tuple(sorted(set(own.cpu_features) - set(given.cpu_features)))
        guest_cpu = GuestCpu(given.cpu_model, given.cpu_features, withheld)
    return NodeDetails(
        **asdict(node_view(store, node)),
        joined=shown_time(node.joined),
        tunnel_address=tunnel_address(state.cluster.node_subnet, node.number),
        public_key=node.facts.public_key,
        accelerator=own.accelerator if own else None,
        qemu_version=own.vmm_version if own else None,
        processor=(own.host_cpu or None) if own else None,
        guest_cpu=guest_cpu,
    )


def shown_state(state: State, vm: Vm) -> str:
    if vm.has_ended:
        return "restarting" if will_restart(vm) else vm.state
    if state.is_down(vm.node_id):
        return "unreachable"
    if vm.desired == "stopped":
        return "stopping"
    return "paused" if vm.paused and vm.state != "hibernated" else vm.state


def _addresses(attachments: tuple[Attachment, ...]) -> dict[str, str]:
    return {attachment.network: attachment.address for attachment in attachments}


def vm_view(state: State, vm: Vm) -> VmView:
    replica, shown = vm.replica, shown_state(state, vm)
    service = state.services.get(replica.service_id) if replica else None
    return VmView(
        **asdict(vm.spec),
        id=vm.id,
        name=vm.name,
        state=shown,
        desired_state="running" if vm.is_wanted or shown == "restarting" else "stopped",
        reason=vm.reason,
        exit_code=vm.exit_code,
        node=state.node_name(vm.node_id) or None,
        moving_to=(state.node_name(vm.move.destination) or None) if vm.move else None,
        ip=vm.attachments[0].address if vm.attachments else None,
        service=replica.service_name if replica else None,
        slot=replica.slot if replica else None,
        ports=vm.ports,
        created=shown_time(vm.created),
        started=optional_time(vm.started),
        finished=optional_time(vm.finished),
        addresses=_addresses(vm.attachments),
        health=None if vm.health in ("", "opening") else vm.health,
        ready=shown == "running" and vm.is_in_rotation,
        up_to_date=not (replica and service) or replica.revision == service.revision,
        restart=vm.restart,
        restarts=vm.run,
        auto_remove=vm.remove_after is not None,
    )


def _rollout_view(rollout: Rollout) -> RolloutView:
    return RolloutView(
        state=rollout.state,
        message=rollout.message,
        started=shown_time(rollout.started),
        finished=optional_time(rollout.finished),
    )


def service_view(state: State, service: Service) -> ServiceView:
    running = [vm for vm in state.replicas_of(service.id) if shown_state(state, vm) == "running"]
    replicas = service.replicas
    if service.mode == "global":
        occupied = {vm.node_id for vm in running}
        nodes = nodes_for_global(state, service)
        replicas = sum(
            node.id in occupied or (node.state, node.availability) == ("ready", "active") for node in nodes
        )
    final = final_replicas(state, service)
    return ServiceView(
        **asdict(service.spec),
        id=service.id,
        name=service.name,
        replicas=replicas,
        singleton=service.singleton,
        running=len(running),
        ready=sum(vm.is_in_rotation for vm in running),
        ports=service.ports,
        created=shown_time(service.created),
        mode=service.mode,
        policy=service.policy,
        virtual_addresses=_addresses(service.virtual_addresses),
        version=version_of(service),
        updated=optional_time(service.updated),
        rollout=_rollout_view(service.rollout) if service.rollout else None,
        can_roll_back=service.previous is not None,
        stack=service.stack or None,
        waits_for=hold_on_start(state, service) or hold_on_update(state, service),
        completed=sum(vm.exit_code == 0 for vm in final),
        failed=sum(vm.exit_code != 0 for vm in final),
    )


def move_view(state: State, vm: Vm, move: Move) -> MoveView:
    return MoveView(
        id=move.id,
        vm=vm.name,
        vm_id=vm.id,
        source=state.node_name(move.source),
        destination=state.node_name(move.destination) or None,
        cause=move.cause,
        state="copying" if move.stage == "admitted" else move.stage,
        requested=shown_time(move.requested),
    )


def past_move_view(past: PastMove) -> MoveView:
    return MoveView(
        id=past.move.id,
        vm=past.vm_name,
        vm_id=past.vm_id,
        source=past.source_name,
        destination=past.destination_name or None,
        cause=past.move.cause,
        state=past.outcome,
        reason=past.reason,
        requested=shown_time(past.move.requested),
        finished=shown_time(past.finished),
        **(asdict(past.figures) if past.figures else {}),
    )


def drain_view(state: State, vm: Vm) -> DrainView:
    if vm.has_ended:
        return DrainView(vm.name, "ended", "it is not running, so its disk stays")
    if state.nodes[vm.node_id].state == "down":
        return DrainView(vm.name, "stuck", "its node is down")
    if vm.move and vm.move.stage != "queued":
        return DrainView(vm.name, "moving", f"to {state.node_name(vm.move.destination)}")
    if not can_move(vm):
        return DrainView(vm.name, "waiting", f"it is {shown_state(state, vm)}")
    if vm.replica and pinned_because(vm):
        return DrainView(vm.name, "waiting", "it cannot move, so it is being stopped")
    try:
        destinations(state, vm)
    except Conflict as error:
        return DrainView(vm.name, "stuck", str(error))
    if past := state.past_moves.get(vm.failed_move):
        return DrainView(vm.name, "waiting", f"its last move failed: {past.reason}", vm.failed_move)
    return DrainView(vm.name, "waiting")


def snapshot_drain_views(state: State, node: Node) -> list[DrainView]:
    """One for each history that is still on the node, but for those that wait for a VM that is too."""
    views = {}
    for snapshot in state.snapshots.values():
        vm = state.vms.get(snapshot.vm_id)
        if snapshot.node_id == node.id and not (vm and vm.node_id == node.id and not vm.has_ended):
            name, home = f"snapshots of {snapshot.vm_name}", home_of(state, snapshot)
            if node.state == "down":
                views[name] = DrainView(name, "stuck", "their node is down")
            elif home == node.id:
                views[name] = DrainView(name, "stuck", "no other node that is up takes them")
            else:
                views[name] = DrainView(name, "moving", f"to {state.node_name(home)}")
    return list(views.values())
