"""Replaces a service's outdated replicas, a batch at a time.

All progress is in the log, so a new leader carries on; it only starts the present waits afresh. A new replica
is on trial until it has been in rotation for the monitoring period, and the next batch waits for that.
"""

from collections.abc import Iterator, Mapping

from swarm.commands.replicas import FailReplica, FinishRollout, PassReplica, rollout_policy
from swarm.decisions import Decision
from swarm.decisions.restarts import describe_end, has_failed
from swarm.decisions.slots import Slot, replica_of, stop
from swarm.decisions.stopwatch import Stopwatch
from swarm.records import Rollout, Service, Vm
from swarm.state import State


def _on_trial(service: Service, slots: list[Slot]) -> list[Vm]:
    replicas = (vm for slot in slots for vm in slot.history)
    return [vm for vm in replicas if replica_of(vm).on_trial and replica_of(vm).revision == service.revision]


def first_failure(service: Service, rollout: Rollout, slots: list[Slot]) -> Decision | None:
    """One at a time, since any may end the rollout."""
    occupied = {slot.number for slot in slots if slot.wanted}
    for vm in _on_trial(service, slots):
        # It is not meant to end at all under "any", nor while the replica that it is to replace runs.
        must_last = service.policy.restart.condition == "any" or replica_of(vm).slot in occupied
        has_quit = must_last and vm.state == "exited" and vm.desired == "running"
        if (has_failed(vm) or has_quit) and (vm.serial > rollout.serial or not vm.has_ended):
            message = f"{vm.name} {describe_end(vm)}"
            command = FailReplica(
                service_id=service.id, serial=rollout.serial, vm_id=vm.id, slots=len(slots), message=message
            )
            return Decision(command, f"the update of {service.name} has a failure: {message}")
    return None


def _is_in_flight(state: State, slot: Slot, rollout: Rollout) -> bool:
    if not slot.is_open_to(rollout):
        return False
    if len(state.occupants(slot.service.id, slot.number)) != len(slot.wanted) or len(slot.wanted) > 1:
        return True
    if slot.wanted:
        vm, replica = slot.wanted[0], replica_of(slot.wanted[0])
        # One that waits for room, and has cost the service no replica, may need the next batch to make it.
        if vm.state == "pending" and vm.reason and not replica.is_owed:
            return False
        return replica.on_trial and replica.revision == slot.service.revision
    restart = slot.restart()
    return restart is not None and not restart.failures


def advance_rollout(
    state: State, service: Service, slots: list[Slot], misplaced: Mapping[str, str], watch: Stopwatch
) -> Iterator[Decision]:
    rollout = service.rollout
    assert rollout
    policy, kind = rollout_policy(service, rollout), "rollback" if rollout.is_rollback else "update"
    for vm in _on_trial(service, slots):
        if vm.is_in_rotation and watch.since("trial", vm.id) >= policy.monitor:
            yield Decision(PassReplica(vm_id=vm.id), f"{vm.name} has served for {policy.monitor:g} s")

    def is_outdated(vm: Vm) -> bool:
        return replica_of(vm).revision != service.revision or vm.id in misplaced

    open_slots = [slot for slot in slots if slot.is_open_to(rollout)]
    outdated = [slot for slot in open_slots if len(slot.wanted) == 1 and is_outdated(slot.wanted[0])]
    if waiting := [slot.wanted[0] for slot in outdated if slot.wanted[0].state == "pending"]:
        yield from (stop(vm, f"the {kind} has made it needless") for vm in waiting)
        return
    # A replica with a volume must first be teleported to where its successor may run.
    is_stranded = any(state.vms[vm_id].volumes for vm_id in misplaced)
    if is_stranded or any(_is_in_flight(state, slot, rollout) for slot in slots):
        return
    if not outdated:
        command = FinishRollout(service_id=service.id, serial=rollout.serial)
        yield Decision(command, f"the {kind} of {service.name} is complete")
        return
    has_begun = any(vm.serial > rollout.serial for slot in slots for vm in slot.history)
    if has_begun and watch.since("delay", service.id, rollout.serial, len(outdated)) < policy.delay:
        return
    # Those that serve nobody go first, at no cost.
    outdated.sort(key=lambda slot: slot.wanted[0].is_in_rotation)
    for slot in outdated[: policy.parallelism or None]:
        (old,) = slot.wanted
        if policy.order == "start-first" and old.is_in_rotation and not old.volumes:
            yield from slot.create(state, f"the {kind} has reached it", beside=old)
        else:
            yield stop(old, f"the {kind} has reached it")
