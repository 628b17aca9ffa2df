"""How long a write takes to be acknowledged, and how many are acknowledged in a second."""

import asyncio
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

from bench import rest

ROUNDS = 5
CLIENTS = 32
_WARM_UP = 0.2


class Target(NamedTuple):
    leader: str  # its socket
    follower: str
    # Writes that add a record of this name and remove it, so each changes the state and none is left.
    add_and_remove: Callable[[str], list[rest.Request]]


async def _latencies(target: Target, socket: str, clients: int, seconds: float) -> list[float]:
    """Of the writes that end within the period. Each client sends its next when the last is answered."""
    start = time.perf_counter() + _WARM_UP
    end, latencies = start + seconds, []

    async def client(number: int) -> None:
        async with rest.connect(socket) as session:
            for turn in itertools.takewhile(lambda _: time.perf_counter() < end, itertools.count()):
                for request in target.add_and_remove(f"bench-{number}-{turn}"):
                    sent = time.perf_counter()
                    await rest.send(session, request)
                    if start <= (answered := time.perf_counter()) < end:
                        latencies.append(answered - sent)

    await asyncio.gather(*map(client, range(clients)))
    return latencies


def latency_ms(target: Target, socket: str, seconds: float = 1.0) -> float:
    latencies = sorted(asyncio.run(_latencies(target, socket, 1, seconds)))
    return latencies[len(latencies) // 2] * 1000


def rate(target: Target, socket: str, seconds: float = 2.0) -> float:
    return len(asyncio.run(_latencies(target, socket, CLIENTS, seconds))) / seconds
