"""Finds out whether a workload is ready for traffic: by its health check, or else by its open ports."""

import asyncio
import contextlib
import secrets
import signal
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import NamedTuple

from agent.guest import Exit, Guest, GuestLost, ProcessSpec
from agent.vms.processes import exec_process
from swarm.api.streams import ExecRequest
from swarm.errors import Conflict, IgniteError
from swarm.images import ImageConfig
from swarm.records import Health, Service, Vm
from swarm.specs import HealthCheck, VmSpec

_DEFAULTS = HealthCheck(interval=30, timeout=30, start_interval=1, retries=3)
_SHORTEST_PAUSE = 0.05
_OUTPUT_KEPT = 300
# A replica that does not listen goes into rotation all the same after this long.
PUBLISHED_PATIENCE = 30
GUESSED_PATIENCE = 3


class Verdict(NamedTuple):
    health: Health
    reason: str = ""


def effective_check(image: ImageConfig, spec: VmSpec) -> HealthCheck | None:
    layers = spec.healthcheck, image.healthcheck, _DEFAULTS
    check = HealthCheck(
        **{
            field: next(filter(None, (getattr(layer, field) for layer in layers)), getattr(_DEFAULTS, field))
            for field in HealthCheck.__struct_fields__
        }
    )
    return check if len(check.test) > 1 and check.test[0] in ("CMD", "CMD-SHELL") else None


def check_process(image: ImageConfig, spec: VmSpec, check: HealthCheck) -> ProcessSpec:
    kind, *words = check.test
    shell = (image.shell or ("/bin/sh", "-c")) if kind == "CMD-SHELL" else ()
    return exec_process(image, spec, ExecRequest(command=(*shell, *words)))


async def _run_to_exit(guest: Guest, process_id: int, *, quoting: bool) -> str | None:
    output = b""
    async with contextlib.aclosing(guest.output(process_id, 0)) as batches:
        async for batch in batches:
            for item in batch:
                if isinstance(item, Exit):
                    said = " ".join(output.decode(errors="replace").split()) if quoting else ""
                    return (
                        f"its check exited with code {item.code}{said and ': '}{said}" if item.code else None
                    )
                output = (output + item.data)[-_OUTPUT_KEPT:]
            guest.acknowledge(process_id, batch[-1].end)
    return "its check's output broke off"


async def probe(guest: Guest, process: ProcessSpec, timeout: float, *, quoting: bool) -> str | None:
    """What is wrong, if anything; with `quoting`, in the check's own last words too."""
    process_id = secrets.randbits(62) + 1
    try:
        await guest.start_exec(process_id, process)
        try:
            async with asyncio.timeout(timeout):
                trouble = await _run_to_exit(guest, process_id, quoting=quoting)
        except TimeoutError:
            trouble = f"its check took more than {timeout:g} s"
            await guest.signal(process_id, signal.SIGKILL, group=True)
        await guest.release(process_id)
    except GuestLost:
        raise
    except IgniteError as error:
        return f"its check cannot run: {error}"[:_OUTPUT_KEPT]
    return trouble


async def verdicts(
    check: HealthCheck,
    health: Health,
    examine: Callable[[], Awaitable[str | None]],
    is_excused: Callable[[], Awaitable[bool]],
) -> AsyncGenerator[Verdict, None]:
    """Yields each change of health.

    Until the first success it looks more often than Docker does, so that traffic need not wait for a whole
    interval. Failures still count at Docker's pace: once an interval, and not during the start period.
    """
    now = asyncio.get_running_loop().time
    failures, counts_from = (
        0,
        now() + (max(check.start_period, check.interval) if health == "starting" else 0),
    )
    while True:
        trouble = await examine()
        if trouble is None:
            failures, counts_from = 0, 0
        elif now() >= counts_from and not await is_excused():
            failures, counts_from = failures + 1, now() + check.interval * (health == "starting")
        found: Health = "healthy" if trouble is None else "unhealthy" if failures >= check.retries else health
        if found != health:
            health = found
            yield Verdict(health, trouble or "")
        pause = min(check.interval, check.start_interval) if health == "starting" else check.interval
        await asyncio.sleep(max(_SHORTEST_PAUSE, pause))


class Opening(NamedTuple):
    ports: frozenset[int]  # any one will do; if there are none, any port at all
    patience: float


def expected_opening(image: ImageConfig, vm: Vm, service: Service | None) -> Opening | None:
    """What shows that a replica without a health check has started. None if nothing would."""
    if service is None or vm.replica is None:
        return None
    if published := frozenset(port.target for port in service.ports if port.protocol == "tcp"):
        return Opening(published, PUBLISHED_PATIENCE)
    if vm.replica.on_trial or any(port.endswith("/tcp") for port in image.exposed_ports):
        return Opening(frozenset(), GUESSED_PATIENCE)
    return None


async def await_opening(guest: Guest, opening: Opening) -> None:
    pause = 0.01
    with contextlib.suppress(TimeoutError, Conflict):  # an older init cannot tell
        async with asyncio.timeout(opening.patience):
            while not ((ports := (await guest.sockets()).listening) and ports & (opening.ports or ports)):
                await asyncio.sleep(pause)
                pause = min(0.25, pause * 1.5)
