"""Clients, which check what they are told, and the work that they ask for."""

import asyncio
import contextlib
import itertools

from swarm.commands.cluster import SetAutoRebalance
from swarm.commands.moves import AbortMove, RequestMove
from swarm.commands.nodes import SetAvailability
from swarm.commands.services import CreateService, RemoveService, ScaleService
from swarm.commands.vms import CreateVm, RemoveVm, StopVm
from swarm.errors import Conflict, NotFound, Unavailable
from swarm.records import MoveLimits
from swarm.references import normalize_reference
from swarm.specs import VmSpec

IMAGE = normalize_reference("work")
MAX_VMS, MAX_SERVICES, MAX_REPLICAS = 2, 2, 2


class Users:
    def __init__(self, hosts, referee, random):
        self.requests_open = 0
        self._hosts = hosts
        self._referee = referee
        self._random = random
        self._acknowledged = []  # request ids
        self._names = (f"work-{number}" for number in itertools.count(1))

    def any_agent(self):
        agents = [host.agent for host in self._hosts if host.agent and host.agent.is_serving]
        return self._random.choice(agents) if agents else None

    async def write(self, command, attempts=4):
        """Retries under one id, through any node, and sometimes without waiting for the first answer."""
        request_id = self._random.randbytes(16)
        self.requests_open += 1
        try:
            for attempt in range(attempts):
                if attempt:
                    self._referee.tally("writes retried")
                    await asyncio.sleep(0.1)
                if agent := self.any_agent():
                    patience = self._random.choice((0.003, 1, 1, 6, 6, 6))
                    with contextlib.suppress(TimeoutError, Unavailable):
                        return await agent.call(self._write(agent.store, command, request_id), patience)
        finally:
            self.requests_open -= 1

    async def _write(self, store, command, request_id):
        with contextlib.suppress(Conflict, NotFound):
            await store.write(command, request_id)
            self._acknowledged.append(request_id)
            self._referee.tally("writes acknowledged")

    async def read(self, agent):
        with contextlib.suppress(TimeoutError, Unavailable):
            await agent.call(self._read(agent, len(self._acknowledged)), timeout=6)

    async def _read(self, agent, earlier):
        await agent.store.refresh()
        self._referee.tally("fresh reads")
        self.check_has_writes(agent, earlier)

    def check_has_writes(self, agent, count=None):
        self._referee.require(
            all(map(agent.store.has_applied, self._acknowledged[:count])),
            f"an acknowledged write is missing on {agent.host.name}",
        )

    async def keep_working(self):
        while True:
            await asyncio.sleep(self._random.expovariate(1.2))
            if command := self._random.choice(self._wishes)(self):
                asyncio.get_running_loop().create_task(self._write_and_read(command))

    async def _write_and_read(self, command):
        await self.write(command)
        if agent := self.any_agent():
            await self.read(agent)

    # What users wish for. They look at the newest state, and so may be ahead of the node that they ask.

    def _pick(self, records):
        records = list(records)
        return self._random.choice(records) if records else None

    def _new_id(self):
        return self._random.randbytes(16).hex()

    def _spec(self):
        return VmSpec(image=IMAGE, memory_mib=self._random.choice((128, 256, 512)))

    def create_vm(self):
        vms = [vm for vm in self._referee.state.vms.values() if not vm.replica]
        if len(vms) < MAX_VMS:
            return CreateVm(vm_id=self._new_id(), name=next(self._names), spec=self._spec())
        return RemoveVm(vm_id=min(vms, key=lambda vm: vm.is_wanted).id)

    def create_service(self, singleton=None):
        if len(self._referee.state.services) >= MAX_SERVICES:
            return None
        singleton = self._random.random() < 0.5 if singleton is None else singleton
        return CreateService(
            service_id=self._new_id(),
            name=next(self._names),
            spec=self._spec(),
            replicas=1 if singleton else self._random.randint(1, MAX_REPLICAS),
            singleton=singleton,
        )

    def _change_service(self):
        if not (service := self._pick(self._referee.state.services.values())):
            return None
        if self._random.random() < 0.2:
            return RemoveService(service=service.name)
        most = 1 if service.singleton else MAX_REPLICAS + 1
        return ScaleService(service=service.name, replicas=min(most, self._random.randint(0, 4)))

    def _end_vm(self):
        vms = self._referee.state.vms.values()
        vm = self._pick(vm for vm in vms if vm.move) or self._pick(vms)
        return vm and self._random.choice((StopVm(vm_id=vm.id), RemoveVm(vm_id=vm.id, force=True)))

    def _move(self):
        state = self._referee.state
        if not (vm := self._pick(vm for vm in state.vms.values() if vm.is_serving)):
            return None
        if vm.move and self._random.random() < 0.5:
            return AbortMove(vm_id=vm.id, move_id=vm.move.id, reason="cancelled", outcome="cancelled")
        return RequestMove(
            vm_id=vm.id,
            move_id=self._new_id(),
            destination=self._pick(["", *state.nodes]),
            limits=MoveLimits(timeout=self._random.choice((0.4, 3600, 3600, 3600))),
        )

    def _set_availability(self):
        nodes = self._referee.state.nodes.values()
        if idle := self._pick(node for node in nodes if node.availability != "active"):
            return SetAvailability(node_id=idle.id, availability="active")
        return SetAvailability(node_id=self._pick(nodes).id, availability="drain")

    def _rebalance(self):
        return SetAutoRebalance(enabled=self._random.random() < 0.8)

    _wishes = (
        *(create_vm, create_service, _change_service, _end_vm, _set_availability, _set_availability),
        *(_rebalance, *[_move] * 6),
    )
