"""A World whose leader decides, and whose nodes do as they are told, on a virtual clock."""

import itertools

from msgspec.structs import replace

from swarm.commands.services import UpdateService
from swarm.decisions.moves import admit_moves, drain_nodes
from swarm.decisions.replicas import address_services, keep_replicas
from swarm.decisions.restarts import restart_vms
from swarm.decisions.scheduler import schedule
from swarm.decisions.stopwatch import Stopwatch
from swarm.errors import IgniteError
from swarm.records import Definition

TICK = 0.5


class Cluster:
    """A workload does what its command says: `crash` ends after a second, and `ill` becomes unhealthy."""

    def __init__(self, world):
        self.world = world
        self.reasons = []
        self.observe = lambda: None
        self.change_leader()

    def change_leader(self):
        self._watch = Stopwatch(self.world.now)

    def turn(self, tolerate_refusals=False):
        world, watch = self.world, self._watch
        state = world.state
        watch.take_turn(world.now)
        decisions = itertools.chain(
            schedule(state),
            address_services(state),
            keep_replicas(state, watch, world.now),
            restart_vms(state, watch, world.now),
            admit_moves(state),
            drain_nodes(state, watch),
        )
        for decision in list(decisions):
            try:
                world.do(decision.command)
            except IgniteError:
                if not tolerate_refusals:
                    raise
            self.reasons.append(decision.reason)
            self.observe()
        for vm in map(state.vms.get, list(state.vms)):
            if vm.node_id and not vm.has_ended and state.nodes[vm.node_id].state == "ready":
                self._act(vm)
                self.observe()
        world.now += TICK

    def _act(self, vm):
        world, (behaviour, *_) = self.world, (*vm.spec.command, "")
        is_grown = vm.started is not None and world.now - vm.started >= 1
        if vm.move and vm.move.stage != "queued" and world.state.nodes[vm.move.destination].state == "ready":
            world.advance(vm.id)
        elif vm.desired == "stopped":
            world.report(vm.id, "exited", exit_code=143)
        elif vm.state == "starting":
            world.report(vm.id, "running", health="starting" if behaviour == "ill" else "")
        elif is_grown and behaviour in ("crash", "finish"):
            world.report(vm.id, "exited", exit_code=int(behaviour == "crash"))
        elif is_grown and behaviour == "ill":
            world.report(vm.id, "running", health="unhealthy", reason="no answer")

    def settle(self, seconds=60, tolerate_refusals=False):
        for _ in range(int(seconds / TICK)):
            self.turn(tolerate_refusals)

    def update(self, name, policy=None, force=False, replicas=None, **changes):
        service = self.world.state.services[name]
        definition = Definition(
            spec=replace(service.spec, **changes),
            replicas=service.replicas if replicas is None else replicas,
            ports=service.ports,
            policy=policy or service.policy,
        )
        self.world.do(UpdateService(service_id=name, definition=definition, force=force))

    def serving(self, name):
        return [vm for vm in self.world.state.replicas_of(name) if vm.is_in_rotation]

    def commands(self, name):
        return sorted(" ".join(vm.spec.command) for vm in self.serving(name))

    def nodes(self, name):
        return sorted(vm.node_id for vm in self.serving(name))

    def rollout(self, name):
        return self.world.state.services[name].rollout
