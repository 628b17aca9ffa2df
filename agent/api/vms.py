"""Routes about the life of VMs. Each returns when the thing has happened, as Docker's do."""

import contextlib
import signal

from aiohttp import web

from agent.api.exchange import flag, parse, refresh_if_possible, reply, request_id
from agent.api.views import natural_order, vm_view
from agent.peers.messages import AwaitRemoval, Done
from agent.peers.owners import Owners
from agent.peers.vm_calls import SignalVm
from swarm.api.vms import RunRequest, SignalRequest, StopRequest
from swarm.commands.vms import CreateVm, RemoveVm, StopVm, existing_vm
from swarm.decisions.scheduler import check_fits_now
from swarm.errors import Conflict, Unavailable
from swarm.lookup import find_node, find_vm
from swarm.records import Vm
from swarm.store import Store
from swarm.validation import MAX_STOP_TIMEOUT, check_ports, check_range, check_spec, check_vm_name

START_TIMEOUT = 1800  # includes fetching the image from a peer
SLACK = 35  # what an owner gets on top of the time that it is meant to take


class VmRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/vms", self._list),
            web.post("/vms", self._run),
            web.get("/vms/{vm}", self._inspect),
            web.delete("/vms/{vm}", self._remove),
            web.post("/vms/{vm}/stop", self._stop),
            web.post("/vms/{vm}/signal", self._signal),
        ]

    async def _find(self, request: web.Request) -> Vm:
        await self._store.refresh()
        return find_vm(self._store.state, request.match_info["vm"])

    async def _list(self, request: web.Request) -> web.Response:
        everything = flag(request, "all")
        await refresh_if_possible(request, self._store)
        state = self._store.state
        vms = [vm for vm in state.vms.values() if everything or not vm.has_ended]
        vms.sort(key=lambda vm: (natural_order(vm.name), -vm.serial))
        return reply(request, [vm_view(state, vm) for vm in vms])

    async def _inspect(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        return reply(request, vm_view(state, find_vm(state, request.match_info["vm"])))

    async def _run(self, request: web.Request) -> web.Response:
        body, key, store = await parse(request, RunRequest), request_id(request), self._store
        name, spec = body.name or f"vm-{key.hex()[:8]}", body.spec()
        check_vm_name(name)
        check_spec(spec)
        check_ports(body.ports)
        await store.refresh()
        if not store.has_applied(key):
            node_id = find_node(store.state, body.node).id if body.node else ""
            check_fits_now(store.state, spec, node_id)
            await store.write(
                CreateVm(vm_id=key.hex(), name=name, spec=spec, ports=body.ports, wanted_node=node_id), key
            )
        return reply(request, vm_view(store.state, await self._await_start(key.hex())), 201)

    def _is_settled(self, vm_id: str, *, or_running: bool) -> bool:
        """Whether there is no point in waiting any longer for a VM to start, or to end."""
        state = self._store.state
        vm = state.vms.get(vm_id)
        if vm is None or vm.has_ended or (or_running and (vm.state == "running" or vm.reason)):
            return True
        return vm.node_id in state.nodes and state.nodes[vm.node_id].state == "down"

    async def _await_start(self, vm_id: str) -> Vm:
        """A VM that never ran is removed, so that a failed `run` leaves nothing."""
        store = self._store
        await store.until_or_timeout(lambda: self._is_settled(vm_id, or_running=True), START_TIMEOUT)
        vm = existing_vm(store.state, vm_id)
        if vm.started is not None or vm.state == "exited":
            return vm
        await self._destroy(vm, RemoveVm(vm_id=vm_id, force=True))
        reason = vm.reason or f"node {store.state.node_name(vm.node_id)} does not answer"
        error = Conflict(f"{vm.name} could not start: {reason}")
        error.exit_code = vm.exit_code
        raise error

    async def _destroy(self, vm: Vm, command: RemoveVm, key: bytes | None = None) -> None:
        await self._store.write(command, key)
        node = self._store.state.nodes.get(vm.node_id)
        # A node that is away cleans up when it returns.
        if node and node.state == "ready":
            with (
                contextlib.suppress(Unavailable),
                await self._owners.call(vm, AwaitRemoval(vm.id, self._store.state.version)) as link,
            ):
                await link.expect(Done, SLACK)

    async def _remove(self, request: web.Request) -> web.Response:
        key, force = request_id(request), flag(request, "force")
        await self._store.refresh()
        if not self._store.has_applied(key):
            vm = find_vm(self._store.state, request.match_info["vm"])
            await self._destroy(vm, RemoveVm(vm_id=vm.id, force=force), key)
        return web.Response(status=204)

    async def _stop(self, request: web.Request) -> web.Response:
        body, store = await parse(request, StopRequest), self._store
        vm = await self._find(request)
        timeout = vm.spec.stop_grace_period if body.timeout is None else body.timeout
        check_range("--timeout", timeout, 0, MAX_STOP_TIMEOUT)
        await store.write(StopVm(vm_id=vm.id, timeout=timeout), request_id(request))
        await store.until_or_timeout(lambda: self._is_settled(vm.id, or_running=False), timeout + SLACK)
        if (now := store.state.vms.get(vm.id)) and not now.has_ended:
            node = store.state.node_name(now.node_id)
            raise Unavailable(f"node {node} does not answer; {vm.name} will stop when it does")
        return web.Response(status=204)

    async def _signal(self, request: web.Request) -> web.Response:
        body = await parse(request, SignalRequest)
        check_range("the signal", body.signal, 1, signal.SIGRTMAX)
        vm = await self._find(request)
        with await self._owners.call(vm, SignalVm(vm.id, self._store.state.version, body.signal)) as link:
            await link.expect(Done, SLACK)
        return web.Response(status=204)
