"""Starting VMs: one beside bare QEMU, six beside Docker Swarm, and what idle ones cost."""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from agent.config import Config
from agent.guest import create_disk
from bench import rest
from bench.bare_qemu import cold_boot_ms
from bench.docker import docker_in_lab
from bench.failover import REPLICAS, Swarm
from bench.figures import Figure, medians, milliseconds, progress
from bench.ignite import IgniteSwarm
from bench.lab import IGN, SAMPLE_IMAGE, Lab, Node, running_lab
from bench.programs import PATIENCE, BenchFailed, wait_for
from bench.usage import cpu_seconds, memory_mib, processes_named
from swarm.api import PREFIX
from swarm.api.streams import STREAM_HEADER

ROUNDS = 7
CROWD = 100
_GREETING = ("echo", "hi")
_IDLE = ("sleep", "86400")
_POLL_INTERVAL = 0.02
_SETTLING, _WATCHING = 3, 10
_QEMU = "qemu-system-x86"  # as far as the kernel keeps a process's name


def _run(name: str, command: tuple[str, ...], **more: object) -> rest.Request:
    return rest.post(f"{PREFIX}/vms", name=name, image=SAMPLE_IMAGE, command=command, **more)


def _remove_all(node: Node) -> None:
    for vm in rest.ask(node.socket, rest.get(f"{PREFIX}/vms?all=1")):
        rest.ask(node.socket, rest.Request("DELETE", f"{PREFIX}/vms/{vm['id']}?force=1"))
    wait_for("the VMs to end", lambda: not processes_named(node, _QEMU))


def _run_to_output_ms(node: Node) -> float:
    async def run() -> float:
        async with rest.connect(node.socket, PATIENCE) as session:
            began = time.monotonic()
            await rest.send(session, _run("greeter", _GREETING))
            async with session.get(f"{PREFIX}/vms/greeter/logs?follow=1") as logs:
                first = await logs.content.readexactly(STREAM_HEADER.size + 2)
                if not first.endswith(b"hi"):
                    raise BenchFailed(f"the VM said {first!r}")
                return (time.monotonic() - began) * 1000

    took = asyncio.run(run())
    _remove_all(node)
    return took


def _private_mib(node: Node, *, cold_boot: bool) -> list[float]:
    """Of several at once: a file's page counts as private while only one process maps it."""
    for number in range(3):
        rest.ask(node.socket, _run(f"idle-{number}", _IDLE, cold_boot=cold_boot))
    time.sleep(_SETTLING)
    sizes = [memory_mib(pid, "Private_Clean", "Private_Dirty") for pid in processes_named(node, _QEMU)]
    _remove_all(node)
    return sizes


def _cli_ps(node: Node) -> Figure:
    def process_ms(*command: str | Path) -> float:
        environment = {**os.environ, "IGN_HOST": node.socket}
        return milliseconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))

    rest.ask(node.socket, _run("listed", _IDLE))
    pairs = [(process_ms(IGN, "ps"), process_ms(sys.executable, "-c", "pass")) for _ in range(3 * ROUNDS)]
    _remove_all(node)
    return medians("cli_ps", "ms", *zip(*pairs, strict=True))


def _disk_creation(lab: Lab, size_gib: int) -> Figure:
    async def create() -> float:
        began = time.monotonic()
        await create_disk(lab.directory / "disk.raw", size_gib << 10, Config().cache_dir)
        return (time.monotonic() - began) * 1000

    _, *times = (asyncio.run(create()) for _ in range(1 + ROUNDS))  # the first of a size may run mkfs
    return medians(f"disk_creation_{size_gib}_gib", "ms", times)


def _crowd(node: Node) -> Iterator[Figure]:
    assert node.pid
    progress(f"starting {CROWD} idle VMs of 128 MiB")
    for number in range(CROWD):
        rest.ask(node.socket, _run(f"idle-{number}", _IDLE, memory_mib=128))
    time.sleep(_SETTLING)
    qemus = processes_named(node, _QEMU)
    before = cpu_seconds(node.pid), cpu_seconds(*qemus)
    time.sleep(_WATCHING)
    agent, guests = cpu_seconds(node.pid) - before[0], cpu_seconds(*qemus) - before[1]
    yield Figure(f"idle_{CROWD}_vms_memory", "MiB", sum(memory_mib(pid, "Pss") for pid in qemus))
    yield Figure(f"idle_{CROWD}_vms_agent_cpu", "% of a core", 100 * agent / _WATCHING)
    yield Figure(f"idle_{CROWD}_vms_own_cpu", "% of a core", 100 * guests / _WATCHING)


def one_node() -> Iterator[Figure]:
    with running_lab(1, "--no-swarm") as lab:
        lab.load_sample_image()
        node = lab.nodes()["n1"]
        progress(
            f"the first start, which makes a template if there is none: {_run_to_output_ms(node):.0f} ms"
        )
        # In turns, so that a change in the machine's load meets both.
        pairs = [(_run_to_output_ms(node), cold_boot_ms(lab, _GREETING)) for _ in range(ROUNDS)]
        yield medians("run_to_output", "ms", *zip(*pairs, strict=True))
        yield medians(
            "idle_vm_memory", "MiB", *(_private_mib(node, cold_boot=cold) for cold in (False, True))
        )
        yield _cli_ps(node)
        yield from (_disk_creation(lab, size_gib) for size_gib in (10, 1024))
        yield from _crowd(node)


def _replicas_seconds(swarm: Swarm, prefix: str, is_clear: Callable[[], bool]) -> list[float]:
    """`prefix` is that of the swarm's routes. The first round, which spreads the image, is left out."""
    socket = swarm.sockets["n1"]

    async def start(name: str) -> float:
        async with asyncio.timeout(PATIENCE), rest.connect(socket) as session:
            began = time.monotonic()
            await rest.send(session, swarm.create_service(name, REPLICAS))
            while True:
                replicas = json.loads(await rest.send(session, swarm.list_replicas(name)))
                if len(swarm.hosts(replicas)) == REPLICAS:
                    return time.monotonic() - began
                await asyncio.sleep(_POLL_INTERVAL)

    times = []
    for name in (f"web-{number}" for number in range(1 + ROUNDS)):
        times.append(asyncio.run(start(name)))
        rest.ask(socket, rest.Request("DELETE", f"{prefix}/services/{name}"))
        wait_for("the replicas to end", is_clear)
    return times[1:]


def six_replicas() -> Figure:
    with running_lab(3) as lab:
        lab.load_sample_image()
        nodes = lab.nodes().values()
        ours = _replicas_seconds(
            IgniteSwarm(lab), PREFIX, lambda: not any(processes_named(node, _QEMU) for node in nodes)
        )
    with docker_in_lab(3) as (_, docker):
        theirs = _replicas_seconds(docker, "", docker.has_no_containers)
    return medians("six_replicas", "s", ours, theirs)


def measure() -> Iterator[Figure]:
    yield from one_node()
    yield six_replicas()
