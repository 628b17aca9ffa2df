"""The slots that a service should have, and what is in them."""

import contextlib
from collections import Counter

from swarm.commands.admission import free_addresses, pin_spec
from swarm.commands.replicas import CreateReplica
from swarm.commands.vms import StopVm
from swarm.constraints import satisfies
from swarm.decisions import Decision
from swarm.decisions.restarts import Restart, next_restart
from swarm.errors import IgniteError
from swarm.ids import derived_id
from swarm.records import Definition, Node, Replica, Rollout, Service, Vm
from swarm.state import State


def replica_of(vm: Vm) -> Replica:
    assert vm.replica
    return vm.replica


def stop(vm: Vm, why: str) -> Decision:
    reason = vm.reason if vm.health == "unhealthy" else why
    return Decision(
        StopVm(vm_id=vm.id, timeout=vm.spec.stop_grace_period, reason=reason), f"stopping {vm.name}: {why}"
    )


def nodes_for_global(state: State, service: Service) -> list[Node]:
    return [
        node
        for node in state.nodes.values()
        if node.standing == "member"
        and node.availability != "drain"
        and satisfies(node, service.policy.placement.constraints)
    ]


class Slot:
    __slots__ = ("history", "is_held", "node", "number", "service", "wanted")

    def __init__(self, service: Service, number: int, node: Node | None = None) -> None:
        self.service = service
        self.number = number
        self.node = node  # in global mode
        self.history: list[Vm] = []  # oldest first
        self.wanted: list[Vm] = []  # two, while one replaces the other
        self.is_held = False  # an update waits for a dependency

    @property
    def can_be_filled(self) -> bool:
        return self.node is None or (self.node.state, self.node.availability) == ("ready", "active")

    def is_open_to(self, rollout: Rollout) -> bool:
        return self.can_be_filled and self.number not in rollout.failed_slots

    def restart(self) -> Restart | None:
        """For a slot in which all have ended."""
        last, rollout = self.history[-1] if self.history else None, self.service.rollout
        if last is None:
            return None if self.is_held else Restart(0, 0)
        is_halted = self.is_held or (rollout and rollout.is_paused)
        if replica_of(last).revision != self.service.revision and not is_halted:
            return Restart(0, 0)
        return next_restart(self.service.policy.restart, last)

    def create(
        self, state: State, why: str, *, failures: int = 0, beside: Vm | None = None
    ) -> list[Decision]:
        service, rollout = self.service, self.service.rollout
        definition = self._definition(state)
        if not all(free_addresses(state, use.name) for use in definition.spec.networks):
            return []
        is_rolling = bool(rollout and rollout.is_under_way) and definition is service
        command = CreateReplica(
            vm_id=derived_id(service.id, self.number, state.version),
            service_id=service.id,
            slot=self.number,
            failures=failures,
            outwaited=service.unconfirmed_end,
            revision=definition.revision,
            on_trial=is_rolling and self._is_untried(),
            is_owed=is_rolling and (beside is not None or self.has_lost_replica()),
            beside=beside.id if beside else "",
            node_id=self.node.id if self.node else "",
        )
        return [Decision(command, f"creating {service.name}.{self.number}: {why}")]

    def has_lost_replica(self) -> bool:
        if not self.history:
            return False
        last = self.history[-1]
        return replica_of(last).is_owed if last.started is None else last.desired == "stopped"

    def _is_untried(self) -> bool:
        """Neither a slot whose failure has been counted, nor one whose replica has passed, is tried again."""
        assert self.service.rollout
        last = self.history[-1] if self.history else None
        if self.number in self.service.rollout.failed_slots:
            return False
        return (
            last is None
            or replica_of(last).on_trial
            or replica_of(last).revision != self.service.revision
            or last.serial < self.service.rollout.serial
        )

    def _definition(self, state: State) -> Definition:
        """Old replicas that crash do not spread an update that has paused, or has yet to begin."""
        service, previous = self.service, self.service.previous
        is_halted = self.is_held or (service.rollout and service.rollout.state == "paused")
        if previous and is_halted and self.history:
            last = max(self.history, key=lambda vm: vm.finished or 0)
            if replica_of(last).revision == previous.revision:
                with contextlib.suppress(IgniteError):  # what it refers to may have been removed
                    pin_spec(state, previous.spec)
                    return previous
        return service


def sort_into_slots(state: State, service: Service) -> tuple[list[Slot], list[Vm]]:
    """Also returns the replicas that belong in none."""
    if service.mode == "global":
        slots = {node.number: Slot(service, node.number, node) for node in nodes_for_global(state, service)}
    else:
        slots = {number: Slot(service, number) for number in range(1, service.replicas + 1)}
    strays = []
    for vm in state.replicas_of(service.id):
        slot = slots.get(replica_of(vm).slot)
        if slot is None or (slot.node and (vm.node_id or vm.wanted_node) != slot.node.id):
            strays.append(vm)
        else:
            slot.history.append(vm)
            if vm.is_wanted:
                slot.wanted.append(vm)
    return list(slots.values()), strays


def final_replicas(state: State, service: Service) -> list[Vm]:
    """Those that have ended, and that no other will follow."""
    if service.policy.restart.condition == "any" and not service.policy.restart.max_attempts:
        return []
    still = (slot for slot in sort_into_slots(state, service)[0] if all(vm.has_ended for vm in slot.history))
    return [slot.history[-1] for slot in still if slot.restart() is None]


def is_between_replicas(state: State, service: Service) -> bool:
    """Whether a rollout has stopped a replica, and has yet to make the successor that needs its room."""
    if not (service.rollout and service.rollout.is_under_way):
        return False
    slots = sort_into_slots(state, service)[0]
    return any(slot.can_be_filled and not slot.wanted and slot.has_lost_replica() for slot in slots)


def misplaced(state: State, service: Service, slots: list[Slot]) -> dict[str, str]:
    """Replicas that the placement rules no longer allow where they are, and why."""
    placement, found = service.policy.placement, {}
    if placement.constraints or placement.max_per_node:
        counts: Counter[str] = Counter()
        for vm in (slot.wanted[-1] for slot in slots if slot.wanted):
            if node := state.nodes.get(vm.node_id):
                counts[node.id] += 1
                if not satisfies(node, placement.constraints):
                    found[vm.id] = f"node {node.name} no longer meets its constraints"
                elif 0 < placement.max_per_node < counts[node.id] and not vm.move:
                    found[vm.id] = f"node {node.name} has more than {placement.max_per_node} of the replicas"
    return found
