"""Keeps each service's slots filled, and nothing else."""

from collections.abc import Iterator, Mapping

from swarm.commands.admission import free_addresses
from swarm.commands.replicas import AssignVirtualAddresses, RenumberReplica, networks_to_address
from swarm.commands.vms import RemoveVm
from swarm.decisions import Decision
from swarm.decisions.dependencies import hold_on_update
from swarm.decisions.liveness import LEASE, LEASE_MARGIN
from swarm.decisions.moves import request_to_leave
from swarm.decisions.restarts import describe_end
from swarm.decisions.rollout import advance_rollout, first_failure
from swarm.decisions.slots import Slot, misplaced, replica_of, sort_into_slots, stop
from swarm.decisions.stopwatch import Stopwatch
from swarm.levels import cluster_level
from swarm.records import Rollout, Service, Vm
from swarm.state import State
from swarm.templates import has_placeholders

HISTORY_PER_SLOT = 4
LAST_SERVER_GRACE = 60


def _retire(vm: Vm, why: str) -> Iterator[Decision]:
    if vm.has_ended:
        yield Decision(RemoveVm(vm_id=vm.id), f"removing {vm.name}: {why}")
    elif vm.desired == "running":
        yield stop(vm, why)


def _fill(state: State, slot: Slot, watch: Stopwatch, now: float) -> list[Decision]:
    restart = slot.restart()
    if restart is None or not slot.can_be_filled:
        return []
    if not slot.history:
        return slot.create(state, "its slot is empty")
    last = slot.history[-1]
    if not restart.is_due(last, watch, now):
        return []
    return slot.create(state, f"its predecessor {describe_end(last)}", failures=restart.failures)


def _settle_pair(slot: Slot) -> Iterator[Decision]:
    """After a start-first step: the newer replica stays if it has passed its trial, or may yet do so."""
    older, newer = slot.wanted
    rollout = slot.service.rollout
    if replica_of(newer).revision != slot.service.revision or not (rollout and rollout.is_under_way):
        yield stop(newer, "the update that made it was called off")
    elif not replica_of(newer).on_trial and slot.number not in rollout.failed_slots:
        yield stop(older, "its successor serves")


def _keep_slot(state: State, slot: Slot, watch: Stopwatch, now: float) -> Iterator[Decision]:
    service = slot.service
    for vm in slot.history[: -HISTORY_PER_SLOT - 1]:
        if vm.has_ended:
            yield from _retire(vm, "its slot's history is full")
    if unhealthy := [vm for vm in slot.wanted if vm.health == "unhealthy"]:
        yield from (stop(vm, f"it {describe_end(vm)}") for vm in unhealthy)
    elif len(slot.wanted) == 2:
        yield from _settle_pair(slot)
    elif not state.occupants(service.id, slot.number):
        unconfirmed = service.unconfirmed_end
        if not unconfirmed or watch.since("lease", service.id, unconfirmed) >= LEASE + LEASE_MARGIN:
            yield from _fill(state, slot, watch, now)


def _shed(
    state: State, slots: list[Slot], strays: list[Vm], why: str, watch: Stopwatch
) -> Iterator[Decision]:
    """Scaling down must not take the only replicas that serve, and leave those that do not."""
    serving = [vm for vm in strays if vm.is_in_rotation and not replica_of(vm).is_global]
    if serving and slots and not has_placeholders(slots[0].service.spec) and cluster_level(state) >= 2:
        waiting = [s.wanted[0] for s in slots if len(s.wanted) == 1 and s.wanted[0].state == "pending"]
        if stuck := next((vm for vm in waiting if vm.reason), None):
            command = RenumberReplica(vm_id=serving[0].id, in_place_of=stuck.id)
            yield Decision(command, f"{serving[0].name} stays as {stuck.name}, which could not be placed")
            return
    has_none_left = serving and slots and not any(vm.is_in_rotation for slot in slots for vm in slot.wanted)
    for vm in strays:
        if not (
            has_none_left and vm is serving[0] and watch.since("last to serve", vm.id) < LAST_SERVER_GRACE
        ):
            yield from _retire(vm, why)


def _correct(
    state: State, wrongly_placed: Mapping[str, str], watch: Stopwatch, *, may_stop: bool
) -> Iterator[Decision]:
    """One with a volume is teleported, since its successor could run nowhere else."""
    for vm_id, why in wrongly_placed.items():
        vm = state.vms[vm_id]
        if not vm.volumes:
            if may_stop:
                yield stop(vm, why)
        elif request := request_to_leave(state, vm, "rebalance", watch):
            yield Decision(request, f"moving {vm.name}: {why}")


def _catch_up(rollout: Rollout, slots: list[Slot]) -> Iterator[Decision]:
    """Replaces, one at a time, the global replicas whose nodes were down or paused during the rollout."""
    open_slots = [slot for slot in slots if slot.is_open_to(rollout)]
    for slot in open_slots:
        if len(slot.wanted) == 1 and replica_of(slot.wanted[0]).revision != slot.service.revision:
            if all(each.wanted and each.wanted[0].state == "running" for each in open_slots):
                yield stop(slot.wanted[0], "its node missed the last update")
            return


def _keep_service(state: State, service: Service, watch: Stopwatch, now: float) -> Iterator[Decision]:
    slots, strays = sort_into_slots(state, service)
    rollout = service.rollout
    if rollout and rollout.is_under_way and (failure := first_failure(service, rollout, slots)):
        yield failure
        return
    if strays:
        scaled = f"the service was scaled to {service.replicas}"
        yield from _shed(
            state, slots, strays, "its node is to have none" if service.mode == "global" else scaled, watch
        )
    is_held = hold_on_update(state, service) is not None
    for slot in slots:
        slot.is_held = is_held
        # Most slots, most of the time, hold one replica that is well.
        if (
            len(slot.wanted) != 1
            or len(slot.history) > HISTORY_PER_SLOT
            or slot.wanted[0].health == "unhealthy"
        ):
            yield from _keep_slot(state, slot, watch, now)
    is_settled = rollout is None or rollout.finished is not None
    if wrongly_placed := misplaced(state, service, slots):
        yield from _correct(state, wrongly_placed, watch, may_stop=is_settled)
    if rollout and rollout.is_under_way and not is_held:
        yield from advance_rollout(state, service, slots, wrongly_placed, watch)
    elif rollout and is_settled and service.mode == "global":
        yield from _catch_up(rollout, slots)


def address_services(state: State) -> Iterator[Decision]:
    if cluster_level(state) < 2:
        return
    for service in state.services.values():
        wanted, held = networks_to_address(service), [each.network for each in service.virtual_addresses]
        if wanted != held and all(name in held or free_addresses(state, name) for name in wanted):
            yield Decision(
                AssignVirtualAddresses(service_id=service.id),
                f"setting the virtual addresses of {service.name}",
            )


def keep_replicas(state: State, watch: Stopwatch, now: float) -> Iterator[Decision]:
    """`now` is wall-clock time, to compare with the times in records."""
    # A singleton's record outlasts its lease, to hold back a new service of the same name.
    leaving_singletons = set()
    for vm in state.orphaned_replicas():
        is_leased = (
            vm.is_singleton and vm.state == "lost" and watch.since("lease", vm.id) < LEASE + LEASE_MARGIN
        )
        if is_leased or (vm.is_singleton and not vm.has_ended):
            leaving_singletons.add(replica_of(vm).service_name.lower())
        if not is_leased:
            yield from _retire(vm, "its service was removed")
    for service in state.services.values():
        if not (service.singleton and service.name.lower() in leaving_singletons):
            yield from _keep_service(state, service, watch, now)
