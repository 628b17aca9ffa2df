"""Keeps slots 1..N of each service filled, and nothing else."""

import hashlib
from collections.abc import Iterator

from swarm.commands.admission import free_addresses
from swarm.commands.services import CreateReplica
from swarm.commands.vms import RemoveVm, StopVm
from swarm.decisions import Decision
from swarm.decisions.liveness import LEASE, LEASE_MARGIN
from swarm.decisions.stopwatch import Stopwatch
from swarm.records import Service, Vm
from swarm.state import State

HISTORY_PER_SLOT = 4
# A replica that ends sooner than this counts as failing, and each one in a row doubles the pause.
STEADY_SECONDS = 30
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30


def _retire(vm: Vm, why: str) -> Iterator[Decision]:
    if vm.has_ended:
        yield Decision(RemoveVm(vm_id=vm.id), f"removing {vm.name}: {why}")
    elif vm.desired == "running":
        yield Decision(StopVm(vm_id=vm.id), f"stopping {vm.name}: {why}")


def _failures_in_a_row(last: Vm) -> int:
    assert last.replica
    assert last.finished is not None
    if last.state == "lost" or last.desired == "stopped":
        return 0
    if last.started is not None and last.finished - last.started >= STEADY_SECONDS:
        return 0
    return last.replica.failures + 1


def _fill(state: State, service: Service, slot: int, last: Vm | None, now: float) -> Iterator[Decision]:
    if not free_addresses(state):
        return
    failures = _failures_in_a_row(last) if last else 0
    if last and last.finished is not None and failures:
        pause = min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** min(failures - 1, 16))
        # `finished` is another node's clock. However far ahead that runs, the wait stays bounded.
        if abs(now - last.finished) < pause:
            return
    vm_id = hashlib.sha256(f"{service.id}/{slot}/{state.version}".encode()).hexdigest()[:32]
    why = (
        f"its predecessor {'was lost' if last.state == 'lost' else last.state}"
        if last
        else "its slot is empty"
    )
    yield Decision(
        CreateReplica(
            vm_id=vm_id,
            service_id=service.id,
            slot=slot,
            failures=failures,
            outwaited=service.unconfirmed_end,
        ),
        f"creating {service.name}.{slot}: {why}",
    )


def _keep_service(state: State, service: Service, watch: Stopwatch, now: float) -> Iterator[Decision]:
    may_still_run = (
        service.unconfirmed_end
        and watch.since("lease", service.id, service.unconfirmed_end) < LEASE + LEASE_MARGIN
    )
    slots: dict[int, list[Vm]] = {}
    for vm in state.replicas_of(service.id):
        assert vm.replica
        if vm.replica.slot > service.replicas:
            yield from _retire(vm, f"the service was scaled to {service.replicas}")
        else:
            slots.setdefault(vm.replica.slot, []).append(vm)
    for slot in range(1, service.replicas + 1):
        history = slots.get(slot, [])
        for vm in history[: -HISTORY_PER_SLOT - 1]:
            yield from _retire(vm, "its slot's history is full")
        if not (state.occupants(service.id, slot) or may_still_run):
            yield from _fill(state, service, slot, history[-1] if history else None, now)


def keep_replicas(state: State, watch: Stopwatch, now: float) -> Iterator[Decision]:
    """`now` is wall-clock time, to compare with the times in records."""
    # A singleton's record outlasts its lease, to hold back a new service of the same name.
    leaving_singletons = set()
    for vm in state.orphaned_replicas():
        assert vm.replica
        is_leased = (
            vm.is_singleton and vm.state == "lost" and watch.since("lease", vm.id) < LEASE + LEASE_MARGIN
        )
        if is_leased or (vm.is_singleton and not vm.has_ended):
            leaving_singletons.add(vm.replica.service_name.lower())
        if not is_leased:
            yield from _retire(vm, "its service was removed")
    for service in state.services.values():
        if not (service.singleton and service.name.lower() in leaving_singletons):
            yield from _keep_service(state, service, watch, now)
