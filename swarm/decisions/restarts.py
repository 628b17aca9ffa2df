"""Whether and when a VM that has ended is followed by another run."""

from collections.abc import Iterator
from typing import NamedTuple

from swarm.commands.vms import StartVm, check_can_start
from swarm.decisions import Decision
from swarm.decisions.stopwatch import Stopwatch
from swarm.errors import Conflict
from swarm.records import Vm
from swarm.specs import RestartPolicy
from swarm.state import State

# A run that ends sooner than this counts as failing, and each one in a row doubles the pause.
STEADY_SECONDS = 30
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30


class Restart(NamedTuple):
    failures: int
    pause: float

    def is_due(self, ended: Vm, watch: Stopwatch, now: float) -> bool:
        """The end's time is by another node's clock. However far off that is, the wait stays bounded."""
        assert ended.finished is not None
        return (
            abs(now - ended.finished) >= self.pause or watch.since("end", ended.id, ended.run) >= self.pause
        )


def has_failed(vm: Vm) -> bool:
    """By its own fault: it was not lost with its node, or stopped on purpose."""
    if vm.replica and vm.health == "unhealthy":
        return True
    return vm.desired == "running" and (vm.state == "failed" or (vm.state == "exited" and vm.exit_code != 0))


def next_restart(policy: RestartPolicy, ended: Vm) -> Restart | None:
    assert ended.finished is not None
    if not has_failed(ended):
        if ended.desired == "stopped" or (ended.state == "lost" and policy.condition != "none"):
            return Restart(0, 0)
        if policy.condition != "any":
            return None
    if policy.condition == "none":
        return None
    # As in Docker, attempts are counted for good unless there is a window.
    window = policy.window or (None if policy.max_attempts else STEADY_SECONDS)
    is_steady = window and ended.started is not None and ended.finished - ended.started >= window
    if is_steady and ended.health != "unhealthy":
        return Restart(0, policy.delay)
    failures = (ended.replica.failures if ended.replica else ended.failures) + 1
    if 0 < policy.max_attempts < failures:
        return None
    return Restart(failures, max(policy.delay, min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** min(failures - 1, 16))))


def will_restart(vm: Vm) -> bool:
    is_candidate = vm.desired == "running" and vm.state in ("exited", "failed")
    return bool(is_candidate and vm.restart and next_restart(vm.restart, vm))


def describe_end(vm: Vm) -> str:
    if vm.health == "unhealthy" and vm.replica:
        return f"is unhealthy: {vm.reason}"
    if vm.state == "exited" and vm.exit_code is not None:
        return f"exited with code {vm.exit_code}"
    return "was lost" if vm.state == "lost" else f"{vm.state}{vm.reason and ': '}{vm.reason}"


def restart_vms(state: State, watch: Stopwatch, now: float) -> Iterator[Decision]:
    """Standalone VMs. One that lacks room, a port or a volume waits for it."""
    for vm in state.restartable_vms():
        assert vm.restart
        restart = next_restart(vm.restart, vm)
        if restart and restart.is_due(vm, watch, now):
            try:
                check_can_start(state, vm)
            except Conflict:
                continue
            yield Decision(
                StartVm(vm_id=vm.id, after_run=vm.run, failures=restart.failures),
                f"restarting {vm.name}: it {describe_end(vm)}",
            )
