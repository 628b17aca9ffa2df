"""Runs one benchmark, and prints its figures."""

import argparse
import importlib
import signal
import sys

from bench.figures import print_json, print_table
from bench.programs import BenchFailed

# Each is a module of this package, with a function `measure() -> Iterable[Figure]`.
BENCHMARKS = {
    "build": "a cached rebuild beside the first build",
    "control": "commits beside etcd; recovery and memory beside Docker Swarm",
    "network": "the overlay beside hand-made VXLAN; one replica's change among 1,000 services",
    "snapshot": "the pause and size of snapshots, and hibernation, beside bare QEMU; a chain of 50",
    "start": "starting VMs beside bare QEMU and Docker Swarm; idle memory; the CLI's start-up",
    "scale": "placing 30,000 VMs on simulated nodes; a lab of 25 agents",
    "teleport": "a move's gap and duration beside bare QEMU; large, busy and slow cases",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures Ignite on this machine.")
    summary = ". ".join(f"{name}: {what}" for name, what in BENCHMARKS.items())
    parser.add_argument("name", choices=BENCHMARKS, help=summary)
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    arguments = parser.parse_args()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)  # so that the lab is taken down
    try:
        figures = list(importlib.import_module(f"bench.{arguments.name}").measure())
    except BenchFailed as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    (print_json if arguments.json else print_table)(figures)


if __name__ == "__main__":
    main()
