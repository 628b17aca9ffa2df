"""A client that finds the longest silence of a guest: `python -m bench.probe icmp|tcp ADDRESS`.

It says "ready" after the first answer, probes until its standard input closes, and prints milliseconds.
"""

import contextlib
import itertools
import select
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

from bench.programs import PATIENCE, BenchFailed, Command

INTERVAL = 0.005
ECHO_PORT = 7
_ECHO_REQUEST = b"\x08\x00\xf7\xff\x00\x00\x00\x00"
_LONGEST_RUN = 1800


def _answer_times(kind: str, address: str) -> Iterator[float]:
    """Pings go out whatever happens. The TCP client is one that waits for each answer, as most do."""
    if kind == "tcp":
        line = socket.create_connection((address, ECHO_PORT), timeout=PATIENCE)
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    else:
        line = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
        line.connect((address, 0))
    next_probe = last_answer = time.monotonic()
    while time.monotonic() - last_answer < PATIENCE:
        if time.monotonic() >= next_probe:
            line.send(_ECHO_REQUEST)
            next_probe = time.monotonic() + (PATIENCE if kind == "tcp" else INTERVAL)
        if select.select([line], [], [], max(0, next_probe - time.monotonic()))[0]:
            if not line.recv(2048):
                break
            yield (last_answer := time.monotonic())
            next_probe = min(next_probe, last_answer + INTERVAL)
    sys.exit("the guest stopped answering")


def main() -> None:
    answers = _answer_times(*sys.argv[1:])
    began = previous = next(itertools.islice(answers, 20, None))  # the first ones warm the path up
    print("ready", flush=True)
    longest, last_ones = 0.0, 20
    for now in answers:
        longest, previous = max(longest, now - previous), now
        last_ones -= bool(select.select([sys.stdin], [], [], 0)[0])
        if not last_ones or now - began > _LONGEST_RUN:
            break
    print(longest * 1000)


@dataclass
class Gap:
    milliseconds: float = 0


@contextlib.contextmanager
def probing(prefix: Command, kind: str, address: str) -> Iterator[Gap]:
    """`prefix` runs a program on the client's node. The gap is known once the block has ended."""
    command = [*prefix, sys.executable, "-m", "bench.probe", kind, address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
        try:
            assert client.stdout
            if client.stdout.readline() != "ready\n":
                raise BenchFailed(f"{address} does not answer")
            yield (gap := Gap())
            if not (result := client.communicate(timeout=PATIENCE)[0]):
                raise BenchFailed(f"{address} did not answer after its move")
            gap.milliseconds = float(result)
        finally:
            client.kill()


if __name__ == "__main__":
    main()
