"""Waits until a service has the replicas that it asks for, or until it is plain that it will not."""

import time
from collections import Counter

from cli.client import Client
from cli.progress import live_lines
from swarm.api.services import ServiceView
from swarm.api.vms import VmView
from swarm.errors import Unavailable

POLL_INTERVAL = 0.1
# A replica that ends within this time of starting does not count as having started.
SETTLE_SECONDS = 0.5
NO_ROOM_SECONDS = 15
NO_PROGRESS_SECONDS = 600
FAILURES_IN_A_SLOT = 3


def _describe(vm: VmView) -> str:
    text = vm.state if vm.exit_code is None else f"{vm.state} with code {vm.exit_code}"
    return text + (f" on {vm.node}" if vm.node else "") + (f": {vm.reason}" if vm.reason else "")


def _give_up(service: ServiceView, why: str) -> Unavailable:
    return Unavailable(f"{why}; the service keeps trying, see `ign service ps {service.name}`")


def await_convergence(client: Client, service: ServiceView, *, quiet: bool) -> None:
    old_failures: set[str] | None = None
    last_picture: object = None
    unchanged_since = time.monotonic()
    with live_lines() as show:
        while True:
            service = client.get(f"/services/{service.id}", ServiceView)
            vms = client.get(f"/services/{service.id}/vms", list[VmView])
            newest = {vm.name: vm for vm in reversed(vms)}
            live = {vm.id: vm for vm in vms if vm.finished is None}
            running = sum(vm.state == "running" for vm in live.values())
            if not quiet:
                lines = {name: _describe(vm) for name, vm in reversed(newest.items())}
                show({**lines, service.name: f"{running} of {service.replicas} replicas running"})

            if (picture := {key: vm.state for key, vm in live.items()}) != last_picture:
                last_picture, unchanged_since = picture, time.monotonic()
            waited = time.monotonic() - unchanged_since
            is_complete = running == service.replicas and all(
                vm.state == "running" or (vm.state == "unreachable" and vm.desired_state == "stopped")
                for vm in live.values()
            )
            if is_complete and (waited >= SETTLE_SECONDS or not running):
                return

            failures = [vm for vm in vms if vm.state in ("exited", "failed")]
            old_failures = {vm.id for vm in failures} if old_failures is None else old_failures
            counts = Counter(vm.name for vm in failures if vm.id not in old_failures)
            for vm in failures:
                if counts[vm.name] >= FAILURES_IN_A_SLOT:
                    raise _give_up(service, f"{vm.name} ended {counts[vm.name]} times: {_describe(vm)}")
            stuck = next((vm for vm in live.values() if vm.state == "pending" and vm.reason), None)
            if stuck and waited >= NO_ROOM_SECONDS:
                raise _give_up(service, f"{stuck.name} cannot be placed: {stuck.reason}")
            if waited >= NO_PROGRESS_SECONDS:
                raise _give_up(service, f"no replica has changed for {NO_PROGRESS_SECONDS} s")
            time.sleep(POLL_INTERVAL * (1 + len(vms) / 100))
