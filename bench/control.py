"""The control plane: commits beside etcd, and recovery and memory beside Docker Swarm."""

import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bench import commits
from bench.commits import Target
from bench.docker import docker_in_lab
from bench.etcd import running_etcd
from bench.failover import Swarm, lose_leader, start_replicas
from bench.figures import Figure, medians, progress
from bench.ignite import IgniteSwarm, commit_target
from bench.lab import Lab, Node, running_lab
from bench.usage import agent_processes, processes_named, resident_mib

FAILOVERS = 3

_COMMIT_FIGURES: list[tuple[str, str, Callable[[Target], float]]] = [
    ("commit_p50", "ms", lambda target: commits.latency_ms(target, target.leader)),
    ("commit_p50_on_follower", "ms", lambda target: commits.latency_ms(target, target.follower)),
    ("commit_rate", "writes/s", lambda target: commits.rate(target, target.leader)),
]


class _Trial(NamedTuple):
    write_after_leader_loss: float
    replicas_restored: float
    agent_memory: float
    agent_memory_with_helpers: float


def _commit_figures() -> Iterator[Figure]:
    with running_lab(3) as lab, running_etcd(lab) as etcd:
        lab.load_sample_image()
        ignite = commit_target(lab)
        for name, unit, take in _COMMIT_FIGURES:
            # In turns, so that a change in the machine's load meets both.
            ours, theirs = zip(*((take(ignite), take(etcd)) for _ in range(commits.ROUNDS)), strict=True)
            yield medians(name, unit, ours, theirs)


def _trial(lab: Lab, swarm: Swarm, processes: Callable[[Node], list[int]]) -> _Trial:
    """`processes` gives a node's daemon and then its helpers, without those that belong to one replica."""
    start_replicas(swarm)
    on_each_node = [processes(node) for node in lab.nodes().values()]
    alone = statistics.median(resident_mib(pids[0]) for pids in on_each_node)
    with_helpers = statistics.median(resident_mib(*pids) for pids in on_each_node)
    progress("cutting the leader off")
    return _Trial(*lose_leader(lab, swarm), alone, with_helpers)


def _try_ignite() -> _Trial:
    with running_lab(3) as lab:
        lab.load_sample_image()
        return _trial(lab, IgniteSwarm(lab), agent_processes)


def _docker_processes(node: Node) -> list[int]:
    return processes_named(node, "dockerd") + processes_named(node, "containerd")


def _try_docker() -> _Trial:
    with docker_in_lab(3) as (lab, docker):
        return _trial(lab, docker, _docker_processes)


def measure() -> Iterator[Figure]:
    yield from _commit_figures()
    ours, theirs = zip(*((_try_ignite(), _try_docker()) for _ in range(FAILOVERS)), strict=True)
    for index, (name, unit) in enumerate(zip(_Trial._fields, ("s", "s", "MiB", "MiB"), strict=True)):
        yield medians(name, unit, [trial[index] for trial in ours], [trial[index] for trial in theirs])
