import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from agent.vms import health
from agent.vms.health import check_process, effective_check, verdicts
from swarm.images import ImageConfig
from swarm.specs import HealthCheck
from tests.unit.swarm.world import spec

IMAGE = ImageConfig(healthcheck=HealthCheck(test=("CMD-SHELL", "wget x"), interval=5, retries=9), user="www")


def test_each_setting_comes_from_the_flags_then_the_image_then_the_defaults():
    own = spec(healthcheck=HealthCheck(retries=2))
    check = effective_check(IMAGE, own)
    assert (check.interval, check.retries, check.timeout, check.start_period) == (5, 2, 30, 0)
    process = check_process(IMAGE, own, check)
    assert (process.argv, process.user) == (("/bin/sh", "-c", "wget x"), "www")
    assert effective_check(IMAGE, spec(healthcheck=HealthCheck(test=("NONE",)))) is None
    assert effective_check(ImageConfig(), own) is None


async def history(monkeypatch, is_well, excused=False, start="starting", **settings):
    """Each change of health in 200 s of a virtual clock, with its time."""
    clock = SimpleNamespace(now=0)

    async def sleep(seconds):
        clock.now += seconds
        if clock.now > 200:
            raise TimeoutError

    async def examine():
        return None if is_well(clock.now) else "no answer"

    loop = SimpleNamespace(time=lambda: clock.now)
    monkeypatch.setattr(health, "asyncio", SimpleNamespace(sleep=sleep, get_running_loop=lambda: loop))
    check = effective_check(
        ImageConfig(), spec(healthcheck=HealthCheck(test=("CMD", "x"), interval=10, **settings))
    )
    changes = []
    with contextlib.suppress(TimeoutError):
        async for verdict in verdicts(check, start, examine, lambda: asyncio.sleep(0, excused)):
            changes.append((clock.now, verdict.health))
    return changes


@pytest.mark.parametrize(
    ("is_well", "settings", "expected"),
    [
        (lambda now: now >= 2, {}, [(2, "healthy")]),
        (lambda now: False, {}, [(30, "unhealthy")]),
        (lambda now: False, {"start_period": 60}, [(80, "unhealthy")]),
        (lambda now: now < 5, {"start_period": 100}, [(0, "healthy"), (30, "unhealthy")]),
        (lambda now: now % 30 == 0, {}, [(0, "healthy")]),
        (lambda now: now > 45, {"start": "healthy", "retries": 1}, [(0, "unhealthy"), (50, "healthy")]),
        (lambda now: False, {"excused": True}, []),
    ],
)
async def test_when_health_changes(monkeypatch, is_well, settings, expected):
    assert await history(monkeypatch, is_well, **settings) == expected
