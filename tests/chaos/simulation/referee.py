"""Sees everything, keeps the trace, and ends the run at the first broken invariant."""

import itertools
import logging
import traceback
from collections import Counter

import msgspec

from swarm.machine import ClusterMachine, Entry
from swarm.state import State
from tests.chaos.simulation.processes import this_host

_ENTRY = msgspec.msgpack.Decoder(Entry)


class WitnessedMachine(ClusterMachine):
    def apply(self, command):
        before = self.state.version
        outcome = super().apply(command)
        if self.state.version == before:
            this_host().referee.tally("repeats dropped")
        else:
            this_host().referee.applied(self.state, command, outcome)
        return outcome

    def restore(self, snapshot):
        super().restore(snapshot)
        this_host().referee.restored(self.state)


class Referee(logging.Handler):
    """Is also where the agents log to."""

    def __init__(self, timeline):
        super().__init__()
        self.trace = []
        self.counts = Counter()
        self.state = State()  # the newest that any node has reached
        self.on_phase = lambda phase, vm: None
        self._timeline = timeline
        self._history = {}  # version -> the entry, and the tables after it
        self._versions = {}  # request id -> the version that it made
        self._leaders = {}  # term -> node id
        self._qemus = {}  # VM id -> all that it has had
        self._singletons = {}  # service id -> VM ids that have booted
        self._memories = {}  # VM id -> the newest
        self._serials = itertools.count(1)
        self._struck = set()  # memories that a fault has destroyed

    def note(self, text):
        self.trace.append(f"{self._timeline.now:10.6f} {text}")

    def tally(self, what):
        self.counts[what] += 1

    def require(self, condition, violation):
        if not condition:
            self.note(f"VIOLATION: {violation}")
            self._timeline.fail(violation)

    def crashed(self, host, error):
        self.require(
            False, f"an exception escaped on {host.name}:\n{''.join(traceback.format_exception(error))}"
        )

    def emit(self, record):
        host = this_host()
        self.note(f"{host.name}: {record.getMessage()}")
        if record.exc_info:
            self.crashed(host, record.exc_info[1])

    # The log

    def applied(self, state, entry, outcome):
        host, tables = this_host(), state.tables()
        if state.version in self._history:
            if self._history[state.version] != (entry, tables):
                self.require(False, f"replicas diverge: {host.name} has another version {state.version}")
        else:
            self._history[state.version] = entry, tables
            self._judge_new_version(state, _ENTRY.decode(entry[1:]), outcome)
        if host.agent and host.agent.is_serving and (status := host.agent.store.raft.status).leader:
            leader = self._leaders.setdefault(status.term, status.leader)
            self.require(leader == status.leader, "a term has two leaders")
            self.counts["elections"] = len(self._leaders) - 1

    def restored(self, state):
        host = this_host()
        self.tally(
            "snapshots installed" if host.agent and host.agent.is_serving else "snapshots read at start"
        )
        if state.version:
            same = self._history[state.version][1] == state.tables()
            self.require(same, f"replicas diverge: {host.name} restored another version {state.version}")

    def _judge_new_version(self, live, entry, outcome):
        command, before = entry.command, self.state
        kind, subject = type(command).__name__, getattr(command, "vm_id", "")
        self.note(f"version {live.version}: {kind} {subject[:6]}{' refused' if outcome else ''}")
        first = self._versions.setdefault(entry.request_id, live.version)
        self.require(first == live.version, f"a request took effect twice, at {first} and {live.version}")
        state = self.state = State(live.tables())
        for index in ("reserved_mib", "taken_addresses", "name_owners", "port_owners"):
            self.require(getattr(live, index) == getattr(state, index), f"the index {index} has drifted")
        self._check_ownership(state)
        for vm in state.vms.values():
            if vm.has_ended and (earlier := before.vms.get(vm.id)) and earlier.is_wanted:
                self._judge_end(vm)
        for move_id in state.past_moves.keys() - before.past_moves.keys():
            past = state.past_moves[move_id]
            self.tally(f"moves {'returned' if kind == 'ReturnVm' else past.outcome}")
            self.tally(f"moves by {past.move.cause}")
        if not outcome:
            if kind == "CreateReplica" and command.outwaited:
                self.tally("singletons replaced")
            if kind in ("ClaimMove", "CommitMove"):
                self.on_phase(state.vms[subject].move.stage, state.vms[subject])

    def _check_ownership(self, state):
        live = [vm for vm in state.vms.values() if not vm.has_ended]
        owned = [attachment.address for vm in state.vms.values() for attachment in vm.attachments]
        owned += [(vm.replica.service_id, vm.replica.slot) for vm in live if vm.replica]
        owned += [node.number for node in state.nodes.values()]
        self.require(len(owned) == len(set(owned)), "an address or a slot is owned twice")
        used = Counter()
        for vm in live:
            is_moving = vm.move and vm.move.stage != "queued"
            for node_id in {vm.node_id, *((vm.move.source, vm.move.destination) if is_moving else ())} - {""}:
                used[node_id] += vm.spec.memory_mib
        for node_id, memory_mib in used.items():
            fits = node_id in state.nodes and memory_mib <= state.nodes[node_id].facts.memory_mib
            self.require(fits, f"{state.node_name(node_id)} is overcommitted, or gone")

    # VMs

    def launched(self, qemu):
        self.require(qemu.vm_id not in qemu.host.qemus, f"{qemu.host.name} has two QEMUs for one VM")
        self._qemus.setdefault(qemu.vm_id, []).append(qemu)
        self._check_alone(qemu)

    def booted(self, qemu, on_disk):
        vm_id = qemu.vm_id
        self.note(f"{qemu.host.name}: {vm_id[:6]} boots")
        if vm_id in self._memories:
            self.tally("VMs booted again")
            self._check_loss_is_excused(vm_id, "booted again")
            self.require(on_disk == self._memories[vm_id], f"{vm_id[:6]} booted from an old disk")
        vm = qemu.host.agent.store.state.vms.get(vm_id)
        if vm and vm.is_singleton:
            self._singletons.setdefault(vm.replica.service_id, set()).add(vm_id)
        return self._run(qemu)

    def resumed(self, qemu):
        self.note(f"{qemu.host.name}: {qemu.vm_id[:6]} resumes")
        self.reached("resumed", qemu)
        memory = self._memories[qemu.vm_id]
        newer = self._run(qemu)
        self.require(qemu.memory == memory, f"{qemu.vm_id[:6]} resumed from stale memory")
        return newer

    def _run(self, qemu):
        self._check_alone(qemu)
        for replicas in self._singletons.values():
            if qemu.vm_id in replicas:
                others = [other for vm_id in replicas - {qemu.vm_id} for other in self.running(vm_id)]
                self.require(
                    not any(other.memory and not other.has_exited for other in others),
                    "two replicas of a singleton run",
                )
        self._memories[qemu.vm_id] = next(self._serials)
        return self._memories[qemu.vm_id]

    def running(self, vm_id):
        return [qemu for qemu in self._qemus.get(vm_id, ()) if qemu.state == "running"]

    def _check_alone(self, qemu):
        self.require(len(self.running(qemu.vm_id)) <= 1, f"two copies of {qemu.vm_id[:6]} run")

    def reached(self, phase, qemu):
        if (vm := self.state.vms.get(qemu.vm_id)) and vm.move:
            self.on_phase(phase, vm)

    def struck(self, qemu):
        """Losing a destination that was never told to run is no excuse: the source still has the VM."""
        if qemu.was_told_to_run:
            self._struck.add(qemu.memory)

    def lost_power(self, host):
        """A destination that has rebooted cannot tell whether its copy had run, so it must assume so."""
        for qemus in self._qemus.values():
            self._struck.update(qemu.memory for qemu in qemus if qemu.host is host)

    def _judge_end(self, vm):
        if vm.state == "lost":
            self.tally("VMs written off")
        elif vm.id in self._memories:
            self._check_loss_is_excused(vm.id, f"{vm.state}: {vm.reason}")

    def _check_loss_is_excused(self, vm_id, how):
        self.require(self._memories[vm_id] in self._struck, f"{vm_id[:6]} lost its memory needlessly ({how})")
