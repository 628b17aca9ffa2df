"""How the cost of placing VMs grows with the cluster, and what a lab of 25 real agents costs."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from bench import commits, rest
from bench.figures import Figure, medians, progress
from bench.ignite import commit_target
from bench.lab import Lab, running_lab
from bench.placement import VMS_PER_NODE, SimulatedCluster
from bench.programs import wait_for
from bench.usage import agent_processes, cpu_seconds, resident_mib
from swarm.api import PREFIX
from swarm.decisions.voters import MAX_VOTERS

PLACEMENTS = 5
LARGE, SMALL = 1000, 100
REPLICAS_PER_SERVICE = 10
AGENTS = 25
_SETTLING = 5
_IDLE_PERIOD = 15


def _placement_figures() -> Iterator[Figure]:
    def as_many_services(nodes: int) -> float:
        return SimulatedCluster(nodes).fill(nodes * VMS_PER_NODE // REPLICAS_PER_SERVICE)

    def as_one_service(nodes: int) -> float:
        return SimulatedCluster(nodes).fill(1)

    for name, place in (
        ("schedule_growth", as_many_services),
        ("schedule_growth_one_service", as_one_service),
    ):
        progress(f"{name}: placing VMs on {LARGE} and on {SMALL} simulated nodes")
        large, small = zip(*((place(LARGE), place(SMALL)) for _ in range(PLACEMENTS)), strict=True)
        yield medians(name, "s", large, small)


def _join_all_at_once(lab: Lab) -> float:
    first, *others = (node.socket for node in lab.nodes().values())
    join = rest.post(f"{PREFIX}/swarm/join", **rest.ask(first, rest.post(f"{PREFIX}/swarm/init")))

    def is_ready() -> bool:
        nodes = rest.ask(first, rest.get(f"{PREFIX}/nodes"))
        ready = sum(node["state"] == "ready" for node in nodes)
        return ready == AGENTS and sum(node["role"] != "learner" for node in nodes) == MAX_VOTERS

    start = time.monotonic()
    with ThreadPoolExecutor(len(others)) as pool:
        list(pool.map(lambda socket: rest.ask(socket, join), others))
    wait_for("all nodes to be ready", is_ready)
    return time.monotonic() - start


def _idle_figures(lab: Lab) -> Iterator[Figure]:
    processes = {name: agent_processes(node) for name, node in lab.nodes().items()}
    leader = lab.leader()
    time.sleep(_SETTLING)
    before = {name: cpu_seconds(*pids) for name, pids in processes.items()}
    time.sleep(_IDLE_PERIOD)
    busy = {
        name: (cpu_seconds(*pids) - before[name]) / _IDLE_PERIOD * 100 for name, pids in processes.items()
    }
    yield Figure("idle_cpu_leader_25", "% of a core", busy.pop(leader))
    yield medians("idle_cpu_25", "% of a core", list(busy.values()))
    yield medians("agent_memory_25", "MiB", [resident_mib(pids[0]) for pids in processes.values()])


def _lab_figures() -> Iterator[Figure]:
    with running_lab(AGENTS, "--no-swarm") as lab:
        progress("joining them all at once")
        yield Figure("join_time_25", "s", _join_all_at_once(lab))
        yield from _idle_figures(lab)
        lab.load_sample_image()
        target = commit_target(lab)
        latencies = [commits.latency_ms(target, target.leader) for _ in range(commits.ROUNDS)]
        yield medians("commit_p50_25", "ms", latencies)


def measure() -> Iterator[Figure]:
    yield from _placement_figures()
    yield from _lab_figures()
