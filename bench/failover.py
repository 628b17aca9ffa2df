"""Cuts the leader's node off, and times what a client of a surviving node sees."""

import asyncio
import contextlib
import itertools
import json
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from bench import rest
from bench.lab import Lab
from bench.programs import PATIENCE, BenchFailed, wait_for

SERVICE = "web"
REPLICAS = 6
_INTERVAL = 0.1
_ATTEMPT_TIMEOUT = 2


class Swarm(Protocol):
    sockets: dict[str, str]

    def leader(self) -> str: ...

    def create_service(self, name: str, replicas: int) -> rest.Request: ...

    def list_replicas(self, service: str) -> rest.Request: ...

    def hosts(self, replicas: Iterable[Any]) -> list[str]:
        """The node of each replica that runs."""


class Recovery(NamedTuple):
    first_write: float
    replicas_restored: float


def start_replicas(swarm: Swarm) -> None:
    socket = swarm.sockets["n1"]
    rest.ask(socket, swarm.create_service(SERVICE, REPLICAS))

    def hosts_once_all_run() -> list[str]:
        hosts = swarm.hosts(rest.ask(socket, swarm.list_replicas(SERVICE)))
        return hosts if len(hosts) == REPLICAS else []

    spread = Counter(wait_for("the replicas to run", hosts_once_all_run))
    if set(spread.values()) != {REPLICAS // len(swarm.sockets)}:
        raise BenchFailed(f"the replicas are not spread evenly: {dict(spread)}")


async def _first_write(swarm: Swarm, socket: str) -> float:
    """Attempts overlap, so one that hangs on the lost leader does not hide the new one."""
    acknowledged: list[float] = []

    async def attempt(number: int) -> None:
        with contextlib.suppress(BenchFailed):
            await rest.send(session, swarm.create_service(f"probe-{number}", 0))
            acknowledged.append(time.monotonic())

    async with rest.connect(socket, _ATTEMPT_TIMEOUT) as session, asyncio.TaskGroup() as attempts:
        for number in itertools.takewhile(lambda _: not acknowledged, itertools.count()):
            attempts.create_task(attempt(number))
            await asyncio.sleep(_INTERVAL)
    return acknowledged[0]


async def _replicas_restored(swarm: Swarm, socket: str, lost: str) -> float:
    async with rest.connect(socket, _ATTEMPT_TIMEOUT) as session:
        while True:
            with contextlib.suppress(BenchFailed):
                hosts = swarm.hosts(json.loads(await rest.send(session, swarm.list_replicas(SERVICE))))
                if sum(host != lost for host in hosts) >= REPLICAS:
                    return time.monotonic()
            await asyncio.sleep(_INTERVAL)


def lose_leader(lab: Lab, swarm: Swarm) -> Recovery:
    leader = swarm.leader()
    socket = next(socket for name, socket in swarm.sockets.items() if name != leader)

    async def watch() -> Recovery:
        cut_at = time.monotonic()
        await lab.cut_at_once(leader)
        async with asyncio.timeout(PATIENCE):
            times = await asyncio.gather(
                _first_write(swarm, socket), _replicas_restored(swarm, socket, leader)
            )
        return Recovery(*(moment - cut_at for moment in times))

    try:
        return asyncio.run(watch())
    except TimeoutError:
        raise BenchFailed(f"no recovery within {PATIENCE:g} s of losing {leader}") from None
