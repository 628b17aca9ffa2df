"""Routes about the life of VMs. Each returns when the thing has happened, as Docker's do."""

import contextlib
import signal

from aiohttp import web

from agent.api.exchange import flag, refresh_if_possible, request_id, requested_vm, vm_to_change
from agent.api.routing import Route, delete, get, post
from agent.api.time_machine import resume
from agent.api.views import natural_order, vm_view
from agent.api.workloads import checked_spec, with_full_names
from agent.peers.messages import AwaitRemoval, Done
from agent.peers.owners import SLACK, Owners
from agent.peers.vm_calls import SignalVm
from agent.remote.watching import START_TIMEOUT, await_vm
from swarm.api.vms import ExitView, RunRequest, SignalRequest, StopRequest, VmView
from swarm.commands.vms import (
    SPARE_CARDS,
    CreateVm,
    PauseVm,
    RemoveVm,
    StartVm,
    StopVm,
    check_is_standalone,
    existing_vm,
)
from swarm.decisions.restarts import will_restart
from swarm.decisions.scheduler import check_fits_now
from swarm.errors import Conflict, IgniteError, InvalidInput, NotFound, Unavailable
from swarm.levels import cluster_level
from swarm.lookup import find_node, find_vm
from swarm.records import StopManner, Vm
from swarm.snapshots import Choices
from swarm.spec_checks import check_restart
from swarm.store import Store, step_id
from swarm.validation import MAX_STOP_TIMEOUT, check_ports, check_range, check_vm_name

# With --rm, how long an ended VM stays for a caller that is about to read its output, and for others.
REMOVAL_DELAY = {True: 30.0, False: 0.5}


class VmRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[Route]:
        return [
            get("/vms", self._list, "List the VMs", query={"all": bool}),
            post("/vms", self._run, "Run a new VM", status=201),
            get("/vms/{vm}", self._inspect, "Show a VM"),
            delete("/vms/{vm}", self._remove, "Remove a VM", query={"force": bool}),
            post("/vms/{vm}/start", self._start, "Start a stopped VM, or resume a hibernated one"),
            post("/vms/{vm}/stop", self._stop, "Stop a VM"),
            post("/vms/{vm}/restart", self._restart, "Stop a VM and start it again"),
            post("/vms/{vm}/signal", self._signal, "Signal the workload"),
            post("/vms/{vm}/kill", self._kill, "Signal the workload; SIGKILL counts as a stop"),
            post("/vms/{vm}/pause", self._pause, "Freeze the workload"),
            post("/vms/{vm}/unpause", self._unpause, "Thaw the workload"),
            post("/vms/{vm}/wait", self._wait, "Wait for a VM to end"),
        ]

    async def _list(self, request: web.Request) -> list[VmView]:
        everything = flag(request, "all")
        await refresh_if_possible(request, self._store)
        state = self._store.state
        vms = sorted(
            (vm for vm in state.vms.values() if everything or not vm.has_ended or will_restart(vm)),
            key=lambda vm: (natural_order(vm.name), -vm.serial),
        )
        return [vm_view(state, vm) for vm in vms]

    async def _inspect(self, request: web.Request) -> VmView:
        vm = await requested_vm(request, self._store)
        return vm_view(self._store.state, vm)

    async def _run(self, request: web.Request, body: RunRequest) -> VmView:
        key, store = request_id(request), self._store
        name = body.name or f"vm-{key.hex()[:8]}"
        restart = body.restart if body.restart and body.restart.condition != "none" else None
        check_vm_name(name)
        check_ports(body.ports)
        if restart:
            check_restart(restart)
            if body.auto_remove:
                raise InvalidInput("--restart and --rm contradict each other; keep one")
        await store.refresh()
        if not store.has_applied(key):
            spec = with_full_names(store.state, await checked_spec(store, body, of_service=False))
            by_default = store.node_id if spec.has_shares else ""
            node_id = find_node(store.state, body.node).id if body.node else by_default
            check_fits_now(store.state, spec, node_id)
            command = CreateVm(
                vm_id=key.hex(),
                name=name,
                spec=spec,
                ports=body.ports,
                wanted_node=node_id,
                spare_cards=SPARE_CARDS if cluster_level(store.state) >= 2 else 0,
                restart=restart,
                remove_after=REMOVAL_DELAY[body.attach] if body.auto_remove else None,
            )
            await store.write(command, key)
        vm = await self._await_start(key.hex())
        if error := self._failure_to_start(vm):
            await self._destroy(vm, RemoveVm(vm_id=vm.id, force=True))  # a failed `run` leaves nothing
            raise error
        return vm_view(store.state, vm)

    def _is_out_of_reach(self, vm: Vm) -> bool:
        return self._store.state.is_down(vm.node_id)

    async def _await_start(self, vm_id: str) -> Vm:
        return await await_vm(
            self._store,
            vm_id,
            lambda vm: not vm.has_yet_to_run or bool(vm.reason) or self._is_out_of_reach(vm),
            START_TIMEOUT,
        )

    def _failure_to_start(self, vm: Vm) -> Conflict | None:
        if vm.started is not None or vm.state == "exited":
            return None
        reason = vm.reason or f"node {self._store.state.node_name(vm.node_id)} does not answer"
        error = Conflict(f"{vm.name} could not start: {reason}")
        error.exit_code = vm.exit_code
        return error

    async def _destroy(self, vm: Vm, command: RemoveVm, key: bytes | None = None) -> None:
        if vm.id in self._store.state.vms:
            await self._store.write(command, key)
        node = self._store.state.nodes.get(vm.node_id)
        # A node that is away cleans up when it returns.
        if node and node.state == "ready":
            with (
                contextlib.suppress(Unavailable),
                await self._owners.call(vm, AwaitRemoval(vm.id, self._store.state.version)) as link,
            ):
                await link.expect(Done, SLACK)

    async def _remove(self, request: web.Request) -> None:
        key, force = request_id(request), flag(request, "force")
        await self._store.refresh()
        if not self._store.has_applied(key):
            vm = find_vm(self._store.state, request.match_info["vm"])
            await self._destroy(vm, RemoveVm(vm_id=vm.id, force=force), key)

    async def _start(self, request: web.Request) -> VmView:
        vm, key = await vm_to_change(request, self._store), request_id(request)
        vm = await (
            resume(self._store, vm, Choices(), key) if vm.state == "hibernated" else self._boot(vm.id, key)
        )
        return vm_view(self._store.state, vm)

    async def _boot(self, vm_id: str, key: bytes) -> Vm:
        await self._store.write(StartVm(vm_id=vm_id), key)
        return await self._started(vm_id)

    async def _started(self, vm_id: str) -> Vm:
        vm = await self._await_start(vm_id)
        if error := self._failure_to_start(vm):
            raise error
        return vm

    async def _halt(self, vm: Vm, timeout: int | None, manner: StopManner, key: bytes) -> None:
        timeout = vm.spec.stop_grace_period if timeout is None else timeout
        check_range("--timeout", timeout, 0, MAX_STOP_TIMEOUT)
        await self._store.write(StopVm(vm_id=vm.id, timeout=timeout, manner=manner), key)
        patience = timeout + SLACK + (vm.spec.drain_period if vm.replica else 0)
        with contextlib.suppress(NotFound):
            now = await await_vm(
                self._store,
                vm.id,
                lambda now: now.has_ended or now.run != vm.run or self._is_out_of_reach(now),
                patience,
            )
            if not now.has_ended and now.run == vm.run:
                node = self._store.state.node_name(now.node_id)
                raise Unavailable(f"node {node} does not answer; {vm.name} will stop when it does")

    async def _halt_for_good(self, vm: Vm, timeout: int | None, manner: StopManner, key: bytes) -> None:
        await self._halt(vm, timeout, manner, key)
        if vm.remove_after == REMOVAL_DELAY[False]:  # so that its name is free on return
            with contextlib.suppress(Conflict, NotFound):
                await self._destroy(vm, RemoveVm(vm_id=vm.id))

    async def _stop(self, request: web.Request, body: StopRequest) -> None:
        await self._halt_for_good(
            await vm_to_change(request, self._store), body.timeout, "", request_id(request)
        )

    async def _restart(self, request: web.Request, body: StopRequest) -> VmView:
        key = request_id(request)
        vm = await vm_to_change(request, self._store)
        check_is_standalone(vm)
        if not self._store.has_applied(key):
            await self._halt(vm, body.timeout, "restart", step_id(key, "stop"))
        # The log starts a VM that was running by itself. This covers the others, and gives any refusal.
        now = existing_vm(self._store.state, vm.id)
        started = await (self._boot(vm.id, key) if now.run == vm.run else self._started(vm.id))
        return vm_view(self._store.state, started)

    async def _signal(self, request: web.Request, body: SignalRequest) -> None:
        check_range("the signal", body.signal, 1, signal.SIGRTMAX)
        vm = await vm_to_change(request, self._store)
        with await self._owners.call(vm, SignalVm(vm.id, self._store.state.version, body.signal)) as link:
            await link.expect(Done, SLACK)

    async def _kill(self, request: web.Request, body: SignalRequest) -> None:
        if body.signal != signal.SIGKILL:
            await self._signal(request, body)
            return
        vm, key = await vm_to_change(request, self._store), request_id(request)
        if vm.has_ended and not (will_restart(vm) or self._store.has_applied(key)):
            raise Conflict(f"{vm.name} is not running")
        await self._halt_for_good(vm, 0, "kill", key)

    async def _pause(self, request: web.Request) -> None:
        vm = await vm_to_change(request, self._store)
        await self._store.write(PauseVm(vm_id=vm.id, paused=True), request_id(request))
        try:
            await self._owners.await_compliance(vm)
        except Conflict:
            with contextlib.suppress(IgniteError):
                await self._store.write(PauseVm(vm_id=vm.id, paused=False))
            raise

    async def _unpause(self, request: web.Request) -> None:
        vm = await vm_to_change(request, self._store)
        await self._store.write(PauseVm(vm_id=vm.id, paused=False), request_id(request))
        await self._owners.await_compliance(vm)

    async def _wait(self, request: web.Request) -> ExitView:
        vm = await await_vm(
            self._store, (await vm_to_change(request, self._store)).id, lambda vm: vm.has_ended, None
        )
        return ExitView(exit_code=vm.exit_code, reason=vm.reason)
