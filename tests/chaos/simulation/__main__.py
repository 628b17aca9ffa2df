"""`python -m tests.chaos.simulation SEED` prints a run's trace. `... FIRST END` tries a range of seeds."""

import sys
from collections import Counter

from tests.chaos.simulation.scenario import simulate


def main(first, end=None):
    counts, failed = Counter(), False
    for seed in range(first, end or first + 1):
        outcome = simulate(seed)
        counts += outcome.counts
        failed |= bool(outcome.violation)
        if end is None:
            print(*outcome.trace, sep="\n")
        if end is None or outcome.violation:
            print(outcome, flush=True)
    print(", ".join(f"{what}: {count}" for what, count in sorted(counts.items())))
    return failed


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
