"""Waits until a service has the replicas that it asks for, or until it is plain that it will not."""

import time
from collections import Counter
from typing import Literal

from cli.client import Client
from cli.progress import live_lines
from swarm.api.services import ServiceView
from swarm.api.vms import VmView
from swarm.errors import Conflict, Unavailable

Goal = Literal["completed", "rollback_completed"]

POLL_INTERVAL = 0.05
# A replica that ends within this time of starting does not count as having started.
SETTLE_SECONDS = 0.2
SETTLE_AFTER_FAILURE_SECONDS = 5
NO_ROOM_SECONDS = 15
NOT_REPLACED_SECONDS = 45  # above the longest back-off
NO_PROGRESS_SECONDS = 600
FAILURES_IN_A_SLOT = 3


def _is_rolling(service: ServiceView) -> bool:
    return service.rollout is not None and service.rollout.state in ("updating", "rollback_started")


def _is_serving(vm: VmView) -> bool:
    return vm.state == "running" and vm.ready


def _has_ended(vm: VmView) -> bool:
    """A replica that was lost with its node says nothing about the service."""
    return vm.state in ("exited", "failed")


def _describe(vm: VmView) -> str:
    text = vm.state if vm.exit_code is None else f"{vm.state} with code {vm.exit_code}"
    text += f" ({vm.health})" if vm.health and vm.finished is None else ""
    return text + (f" on {vm.node}" if vm.node else "") + (f": {vm.reason}" if vm.reason else "")


def _newest(vms: list[VmView]) -> list[VmView]:
    """Of each slot, which the agent lists first."""
    return list({vm.name: vm for vm in reversed(vms)}.values())[::-1]


def _give_up(service: ServiceView, why: str) -> Unavailable:
    return Unavailable(f"{why}; the service stays, see `ign service ps {service.name}`")


class Convergence:
    """Judges one look at a service after another. `goal` is how its rollout should end, if one is awaited."""

    def __init__(self, goal: Goal | None) -> None:
        self._goal = goal
        self._old_failures: set[str] | None = None
        self._serving_since: dict[str, float] = {}
        self._picture: object = None
        self._changed = 0.0

    def is_reached(self, service: ServiceView, vms: list[VmView], now: float) -> bool:
        """Raises when there is no point in waiting any longer."""
        live = [vm for vm in vms if vm.finished is None]
        if (picture := ({vm.id: (vm.state, vm.ready) for vm in live}, service.rollout)) != self._picture:
            self._picture, self._changed = picture, now
        self._serving_since = {vm.id: self._serving_since.get(vm.id, now) for vm in live if _is_serving(vm)}

        # A rollout has its own rules for failures, and ends replicas on purpose.
        if not (self._goal and _is_rolling(service)):
            self._check_rollout(service)
            failures = [vm for vm in vms if _has_ended(vm) and not self._is_done(service, vm)]
            if self._old_failures is None:
                self._old_failures = {vm.id for vm in failures}
            recent = [vm for vm in failures if vm.id not in self._old_failures]
            if self._is_complete(service, vms):
                troubled = {vm.name for vm in recent}
                return all(
                    now - self._serving_since[vm.id]
                    >= (SETTLE_AFTER_FAILURE_SECONDS if vm.name in troubled else SETTLE_SECONDS)
                    for vm in live
                    if _is_serving(vm) and vm.health != "healthy"
                )
            self._check_failures(service, vms, recent, now - self._changed)
        self._check_progress(service, live, now - self._changed)
        return False

    @staticmethod
    def _is_done(service: ServiceView, vm: VmView) -> bool:
        """A job that has done its work, and is not run again."""
        return service.policy.restart.condition != "any" and vm.state == "exited" and vm.exit_code == 0

    def _is_complete(self, service: ServiceView, vms: list[VmView]) -> bool:
        live = [vm for vm in vms if vm.finished is None]
        done = sum(self._is_done(service, vm) for vm in _newest(vms))
        serving = sum(map(_is_serving, live))
        return serving <= service.replicas <= serving + done and all(
            _is_serving(vm) or (vm.state == "unreachable" and vm.desired_state == "stopped") for vm in live
        )

    def _check_rollout(self, service: ServiceView) -> None:
        if self._goal and service.rollout and service.rollout.state != self._goal:
            outcome = {
                "paused": "the update is paused",
                "rollback_paused": "the rollback is paused",
                "rollback_completed": "the update was rolled back",
            }.get(service.rollout.state, "another update took over")
            raise Conflict(f"{outcome}: {service.rollout.message}; see `ign service ps {service.name}`")

    def _check_failures(
        self, service: ServiceView, vms: list[VmView], recent: list[VmView], unchanged_for: float
    ) -> None:
        restart = service.policy.restart
        most = min(
            FAILURES_IN_A_SLOT, restart.max_attempts + 1 if restart.max_attempts else FAILURES_IN_A_SLOT
        )
        counts = Counter(vm.name for vm in recent)
        for vm in recent:
            if counts[vm.name] >= most:
                raise _give_up(service, f"{vm.name} ended {counts[vm.name]} times: {_describe(vm)}")
        is_overdue = unchanged_for >= NOT_REPLACED_SECONDS and all(
            vm.finished or _is_serving(vm) for vm in vms
        )
        filled = sum(vm.desired_state == "running" or self._is_done(service, vm) for vm in _newest(vms))
        for vm in _newest(vms):
            is_final = restart.condition == "none" and filled < service.replicas and _has_ended(vm)
            if (is_final or is_overdue) and vm.finished and not self._is_done(service, vm):
                raise _give_up(service, f"{vm.name} has ended and is not replaced: {_describe(vm)}")
        if is_overdue:
            raise _give_up(service, f"no further replica is being made, for {unchanged_for:.0f} s now")

    def _check_progress(self, service: ServiceView, live: list[VmView], unchanged_for: float) -> None:
        stuck = next((vm for vm in live if vm.state == "pending" and vm.reason), None)
        if stuck and unchanged_for >= NO_ROOM_SECONDS:
            raise _give_up(service, f"{stuck.name} cannot be placed: {stuck.reason}")
        asked_for = service.healthcheck.start_period + service.stop_grace_period + service.drain_period
        asked_for += max(
            each.delay + each.monitor for each in (service.policy.update, service.policy.rollback)
        )
        if unchanged_for >= NO_PROGRESS_SECONDS + asked_for:
            raise _give_up(service, f"no replica has changed for {unchanged_for:.0f} s")


def _progress(service: ServiceView, vms: list[VmView], goal: Goal | None) -> dict[str, str]:
    lines = {vm.name: _describe(vm) for vm in _newest(vms)}
    serving = [vm for vm in vms if _is_serving(vm)]
    summary = f"{len(serving)} of {service.replicas} replicas running"
    if goal and service.rollout:
        summary += f", {sum(vm.up_to_date for vm in serving)} up to date; {service.rollout.state}"
    return {**lines, service.name: summary}


def await_convergence(client: Client, service_id: str, *, quiet: bool, goal: Goal | None = None) -> None:
    convergence, began = Convergence(goal), time.monotonic()
    with live_lines() as show:
        while True:
            service = client.get(f"/services/{service_id}", ServiceView)
            vms = client.get(f"/services/{service_id}/vms", list[VmView])
            if not quiet:
                show(_progress(service, vms, goal))
            if convergence.is_reached(service, vms, now := time.monotonic()):
                return
            # The longer it has taken, and the longer the listing, the less a quick look is worth its cost.
            time.sleep(POLL_INTERVAL * (1 + min(now - began, 40) / 10 + len(vms) / 100))
