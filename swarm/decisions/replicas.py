"""Keeps each service's slots filled, and nothing else."""

from collections.abc import Iterator

from swarm.commands.admission import free_addresses
from swarm.commands.replicas import AssignVirtualAddresses, networks_to_address
from swarm.commands.vms import RemoveVm
from swarm.decisions import Decision
from swarm.decisions.liveness import LEASE, LEASE_MARGIN
from swarm.decisions.restarts import describe_end
from swarm.decisions.rollout import advance_rollout, first_failure
from swarm.decisions.slots import Slot, misplaced, replica_of, sort_into_slots, stop
from swarm.decisions.stopwatch import Stopwatch
from swarm.levels import cluster_level
from swarm.records import Service, Vm
from swarm.state import State

HISTORY_PER_SLOT = 4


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


def _keep_service(state: State, service: Service, watch: Stopwatch, now: float) -> Iterator[Decision]:
    slots, strays = sort_into_slots(state, service)
    rollout = service.rollout
    if rollout and rollout.is_under_way and (failure := first_failure(service, rollout, slots)):
        yield failure
        return
    why = (
        "its node is to have none"
        if service.mode == "global"
        else f"the service was scaled to {service.replicas}"
    )
    for vm in strays:
        yield from _retire(vm, why)
    for slot in slots:
        # Most slots, most of the time, hold one replica that is well.
        if (
            len(slot.wanted) != 1
            or len(slot.history) > HISTORY_PER_SLOT
            or slot.wanted[0].health == "unhealthy"
        ):
            yield from _keep_slot(state, slot, watch, now)
    wrongly_placed = misplaced(state, service, slots)
    if rollout and rollout.is_under_way:
        yield from advance_rollout(state, service, slots, wrongly_placed, watch)
    elif not (rollout and rollout.is_paused):
        yield from (stop(state.vms[vm_id], why) for vm_id, why in wrongly_placed.items())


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
