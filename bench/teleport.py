"""How long a client notices a move, and how long the move takes, beside bare QEMU."""

import asyncio
import contextlib
import itertools
import os
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from bench import bare_qemu
from bench.figures import Figure, medians, progress
from bench.lab import SAMPLE_IMAGE, Lab, running_lab
from bench.probe import ECHO_PORT, probing
from bench.programs import BenchFailed, wait_for
from cli.client import Client
from swarm.api import Problem
from swarm.api.moves import MoveEnded, MoveEvent, MoveRequest, MoveView
from swarm.teleport.progress import Round

MOVES = 10
FEW_MOVES = 3
CLIENT = "n3"
AFTERMATH = 0.25  # the probe goes on while the guest warms up, and the old copy is removed
_SLOW_LINK = "tc qdisc add dev eth0 root tbf rate 100mbit burst 64k latency 20ms"
_EVENTS: msgspec.json.Decoder[MoveEvent] = msgspec.json.Decoder(MoveEvent)


def _workload(working_set_mib: int, rest: float, filled_mib: int = 0) -> str:
    """Rewrites its working set in place, a MiB at a time, resting in between."""
    return f"""
nc -ll -p {ECHO_PORT} -e cat &
mkdir /memory && mount -t tmpfs -o size=90% tmpfs /memory && cd /memory
head -c 1048576 /dev/urandom > pattern
for n in $(seq {working_set_mib + filled_mib}); do cat pattern; done > data
echo ready
while :; do for n in $(seq 0 {working_set_mib - 1}); do
    dd if=pattern of=data bs=1M seek=$n conv=notrunc 2>/dev/null; {f"sleep {rest}" if rest else ""}
done; done
"""


class Trip(NamedTuple):
    gap_ms: float
    total_ms: float
    throttle_percent: int
    move: MoveView


class OurVm:
    def __init__(self, lab: Lab, memory: str, script: str) -> None:
        self._lab = lab
        self._client = Client(lab.nodes()[CLIENT].socket)
        self._destinations = itertools.cycle(("n2", "n1"))
        self.id = lab.ign(
            "n1", "run", "-d", "--node", "n1", "-m", memory, SAMPLE_IMAGE, "sh", "-c", script
        ).strip()
        wait_for("the workload", lambda: lab.ign("n1", "logs", self.id), interval=0.5)
        self._address = lab.ask("n1", "inspect", self.id)[0]["ip"]

    def move(self, probe: str = "icmp", bandwidth: int = 0) -> Trip:
        """The time runs from the request until the log says that the move is done."""
        with probing(self._lab.on(CLIENT), probe, self._address) as gap:
            began, throttle = time.monotonic(), 0
            move = self._client.post(
                "/moves", MoveRequest(vm=self.id, to=next(self._destinations), bandwidth=bandwidth), MoveView
            )
            with self._client.request("GET", f"/moves/{move.id}/progress", timeout=None) as response:
                while not isinstance(event := response.json_line(_EVENTS), MoveEnded | Problem):
                    throttle = max(throttle, event.throttle_percent if isinstance(event, Round) else 0)
            took = time.monotonic() - began
            time.sleep(2 * AFTERMATH)
        if isinstance(event, Problem) or event.move.state != "done":
            raise BenchFailed(f"a move failed: {event}")
        return Trip(gap.milliseconds, took * 1000, throttle, event.move)

    def settled_pid(self) -> int:
        def sole_pid() -> int | None:
            files = list(self._lab.directory.glob(f"*/data/vms/{self.id}/qemu.lock"))
            return int(files[0].read_text()) if len(files) == 1 else None

        return wait_for("the old copy to go", sole_pid)

    def remove(self) -> None:
        self._lab.ign("n1", "rm", "-f", self.id)


@contextlib.contextmanager
def _frozen(pid: int) -> Iterator[None]:
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def _beside_bare_qemu(lab: Lab) -> Iterator[Figure]:
    """The two take turns, so that both meet the same noise. Each guest is frozen during the other's move."""
    script = _workload(32, rest=0.1)
    progress("moving a 512 MiB VM, with Ignite and with bare QEMU in turn")
    ours, bare = OurVm(lab, "512m", script), bare_qemu.BareVm(lab, 512)
    trips, gaps, times = [], [], []
    with asyncio.Runner() as runner:
        runner.run(bare.boot(script))
        for probe, node in zip(["icmp"] * MOVES + ["tcp"] * MOVES, itertools.cycle(("n2", "n1"))):
            with _frozen(bare.pid):
                trips.append(ours.move(probe))
            with _frozen(ours.settled_pid()), probing(lab.on(CLIENT), probe, bare_qemu.ADDRESS) as gap:
                times.append(runner.run(bare.move(node)))
                time.sleep(AFTERMATH)
                runner.run(bare.discard_source())
            gaps.append(gap.milliseconds)
        runner.run(bare.kill())
    ours.remove()
    yield medians("client_gap", "ms", [trip.gap_ms for trip in trips[:MOVES]], gaps[:MOVES])
    yield medians("total_time", "ms", [trip.total_ms for trip in trips[:MOVES]], times[:MOVES])
    yield medians("tcp_client_gap", "ms", [trip.gap_ms for trip in trips[MOVES:]], gaps[MOVES:])
    yield medians("downtime", "ms", [trip.move.downtime_ms or 0 for trip in trips[:MOVES]])


def _case(lab: Lab, name: str, memory: str, script: str, bandwidth: int = 0) -> Iterator[Figure]:
    progress(f"moving the case {name}")
    vm = OurVm(lab, memory, script)
    trips = [vm.move(bandwidth=bandwidth) for _ in range(FEW_MOVES)]
    vm.remove()
    yield medians(f"{name}_client_gap", "ms", [trip.gap_ms for trip in trips])
    yield medians(f"{name}_total_time", "ms", [trip.total_ms for trip in trips])
    yield medians(f"{name}_throttle", "%", [trip.throttle_percent for trip in trips])
    yield medians(f"{name}_sent", "MiB", [(trip.move.bytes or 0) / 2**20 for trip in trips])


def _peak_agent_mib(lab: Lab) -> float:
    statuses = (Path(f"/proc/{node.pid}/status").read_text() for node in lab.nodes().values())
    return max(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses) / 1024


def measure() -> Iterator[Figure]:
    with running_lab(3) as lab:
        lab.load_sample_image()
        yield from _beside_bare_qemu(lab)
        after_small = _peak_agent_mib(lab)
        yield from _case(lab, "large", "4g", _workload(32, rest=0.1, filled_mib=2048))
        yield Figure("agent_memory_after_large", "MiB", _peak_agent_mib(lab), after_small)
        yield from _case(lab, "throttled", "512m", _workload(32, rest=0), bandwidth=30 << 20)
        for node in ("n1", "n2"):
            lab.run(node, *_SLOW_LINK.split())
        yield from _case(lab, "slow_link", "512m", _workload(32, rest=0.25))
