"""Whole swarms of real agents on simulated machines. `tests/chaos/simulation/scenario.py` is the plot."""

import multiprocessing
import os
import resource
import subprocess
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from tests.chaos.simulation.faults import PHASES
from tests.chaos.simulation.scenario import simulate

MEMORY_LIMIT = 2 << 30
# In 200 runs. Each is at most half of what is usual, so a shortfall means that the runs have gone idle.
LEAST_EXERCISE = {
    "elections": 100,
    "snapshots installed": 100,
    "writes acknowledged": 1500,
    "writes retried": 500,
    "repeats dropped": 500,
    "fresh reads": 1000,
    "moves done": 120,
    "moves failed": 100,
    "moves cancelled": 50,
    "moves returned": 2,
    "moves by drain": 40,
    "moves by rebalance": 2,
    "singletons replaced": 12,
    "leases run out": 2,
    "VMs written off": 15,
    "VMs booted again": 50,
    "nodes left": 30,
    "nodes wiped": 8,
    "logs lost": 12,
    **{f"faults at the phase {phase}": 10 for phase in PHASES},
}


def run_seeds(seeds):
    counts, failures = Counter(), []
    limit = (resource.RLIMIT_AS, (MEMORY_LIMIT, MEMORY_LIMIT))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), resource.setrlimit, limit) as pool:
        for outcome in pool.map(simulate, seeds, chunksize=10):
            counts += outcome.counts
            if outcome.violation:
                failures.append(str(outcome))
    assert not failures, "\n".join(failures)
    least = {what: count * len(seeds) // 200 for what, count in LEAST_EXERCISE.items()}
    assert not {what: counts[what] for what in least if counts[what] < least[what]}


def test_the_invariants_hold_for_200_seeds():
    run_seeds(range(200))


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_invariants_hold_for_5000_seeds():
    run_seeds(range(5000))


def test_a_seed_gives_one_trace_whatever_the_hash_seed_and_whatever_ran_before():
    seeds = [1, 2, 3, 4, 5, 24]

    def traces(hash_seed, order):
        program = (
            "from tests.chaos.simulation.scenario import simulate\n"
            f"for _, trace in sorted((seed, simulate(seed).trace) for seed in {order}):\n"
            "    print(*trace, sep='\\n')"
        )
        return subprocess.check_output(
            [sys.executable, "-c", program],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "PYTHONHASHSEED": hash_seed},
            text=True,
        ).splitlines()

    first = traces("1", seeds)
    assert sum("FAULT" in line for line in first) > len(seeds)
    assert traces("2", seeds[::-1]) == first
