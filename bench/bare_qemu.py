"""The same guest with no agent: booted cold, or moved by QEMU alone through the same tunnel.

The moving one has QEMU's defaults. Its network is a hand-made VXLAN that learns, so QEMU's own announcement
redirects the traffic. Its two copies share one disk file, so only memory moves.
"""

import asyncio
import contextlib
import ctypes
import itertools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from qemu.qmp import QMPClient

from agent.config import Config
from agent.guest import BootContract, Guest, Interface, ProcessSpec, create_disk, prepare_kernel
from agent.qemu import Machine, MachineSpec, Nic, detect_vmm, spare_nic
from agent.qemu.descriptors import MONITOR_SOCKET
from agent.qemu.process import set_niceness
from bench.lab import Lab
from bench.programs import PATIENCE, BenchFailed
from swarm.overlay.plan import guest_mtu

ADDRESS = "10.99.0.100"
_MAC = "02:99:00:00:00:64"
_MTU = guest_mtu(1500)
_CLONE_NEWNET = 0x40000000
_FIRST_PORT = 4400


@contextlib.contextmanager
def _inside(namespace: str) -> Iterator[None]:
    libc = ctypes.CDLL(None)
    with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", namespace).open() as target:
        if libc.setns(target.fileno(), _CLONE_NEWNET):
            raise BenchFailed(f"cannot enter {namespace}")
        try:
            yield
        finally:
            libc.setns(home.fileno(), _CLONE_NEWNET)


def _rootfs(lab: Lab) -> Path:
    size = lab.ask("n1", "images")[0]["size"]
    blobs = (lab.directory / "n1/data/images/sha256").iterdir()
    return next(blob for blob in blobs if blob.stat().st_size == size)


async def _until_output(machine: Machine, command: Sequence[str]) -> None:
    with contextlib.closing(await Guest.connect(machine.guest_socket, PATIENCE)) as guest:
        await guest.boot(BootContract("bare", ProcessSpec(command), [Interface(_MAC, f"{ADDRESS}/24", _MTU)]))
        async with asyncio.timeout(PATIENCE), contextlib.aclosing(guest.output(0, 0)) as output:
            await anext(output)


def cold_boot_ms(lab: Lab, command: Sequence[str]) -> float:
    """From QEMU's start to the first output, with the devices of a VM that `ign run` makes."""
    disk, cache, namespace = lab.directory / "cold.raw", Config().cache_dir, lab.nodes()["n1"].netns
    nics = tuple(spare_nic("cold", card) for card in range(3))
    spec = MachineSpec(1, 512, str(_rootfs(lab)), str(disk), nics)

    async def boot() -> float:
        kernel = await prepare_kernel(cache)
        vmm = await detect_vmm(cache, kernel)
        await create_disk(disk, 10240, cache)
        began = time.monotonic()
        with _inside(namespace):
            machine = await Machine.launch(lab.directory / "cold", spec, vmm, kernel)
        try:
            await _until_output(machine, command)
            return (time.monotonic() - began) * 1000
        finally:
            await machine.kill()

    return asyncio.run(boot())


class BareVm:
    def __init__(self, lab: Lab, memory_mib: int) -> None:
        self._lab = lab
        self._nodes = lab.nodes()
        self._tunnels = {
            node["name"]: node["tunnel_address"] for node in lab.ask("n1", "node", "inspect", *self._nodes)
        }
        self._spec = MachineSpec(
            1, memory_mib, str(_rootfs(lab)), str(lab.directory / "bare.raw"), (Nic("bare-tap", _MAC),)
        )
        self._copies = itertools.count()
        self._wire()

    def _wire(self) -> None:
        for number, (name, own) in enumerate(self._tunnels.items(), 1):
            steps = [
                f"ip link add bare-vx mtu {_MTU} type vxlan id 99 dstport 4789 local {own}",
                f"ip link add bare mtu {_MTU} type bridge",
                "ip tuntap add bare-tap mode tap",
                *(f"ip link set {port} master bare up" for port in ("bare-vx", "bare-tap")),
                f"ip address add 10.99.0.{number}/24 dev bare",
                "ip link set bare up",
                *(
                    f"bridge fdb append 00:00:00:00:00:00 dev bare-vx dst {peer}"
                    for peer in self._tunnels.values()
                    if peer != own
                ),
            ]
            self._lab.run(name, "sh", "-ec", "\n".join(steps))

    async def _launch(self, node: str, *, incoming: bool) -> tuple[Machine, Path]:
        directory = self._lab.directory / f"bare-{next(self._copies)}"
        with _inside(self._nodes[node].netns):
            machine = await Machine.launch(directory, self._spec, self._vmm, self._kernel, incoming)
        await machine.detach()
        set_niceness(machine.process, 0)
        return machine, directory

    async def boot(self, script: str) -> None:
        self._kernel = await prepare_kernel(Config().cache_dir)
        self._vmm = await detect_vmm(Config().cache_dir, self._kernel)
        await create_disk(Path(self._spec.disk), 10240, Config().cache_dir)
        self._machine, self._directory = await self._launch("n1", incoming=False)
        await _until_output(self._machine, ("sh", "-c", script))

    async def move(self, node: str) -> float:
        """Milliseconds from `migrate` until the destination runs. Starting its QEMU is not counted."""
        machine, directory = await self._launch(node, incoming=True)
        uri = f"tcp:{self._tunnels[node]}:{_FIRST_PORT + next(self._copies)}"
        source, destination = QMPClient(), QMPClient()
        await source.connect(str(self._directory / MONITOR_SOCKET))
        await destination.connect(str(directory / MONITOR_SOCKET))
        await destination.execute("cont")  # it starts by itself, as soon as its state has arrived
        await destination.execute("migrate-incoming", {"uri": uri})
        await source.execute("migrate-set-parameters", {"max-bandwidth": 1 << 40})
        began = time.monotonic()
        await source.execute("migrate", {"uri": uri})
        async with asyncio.timeout(PATIENCE):
            while (await destination.events.get())["event"] != "RESUME":
                pass
        took = time.monotonic() - began
        await source.disconnect()
        await destination.disconnect()
        self._source, self._machine, self._directory = self._machine, machine, directory
        return took * 1000

    async def save_and_load(self, node: str, *, durably: bool = False) -> float:
        """Milliseconds from `stop` until the guest answers in a new QEMU. The disk stays where it is."""
        with tempfile.TemporaryFile(dir=self._lab.directory) as file:
            began = time.monotonic()
            await self._migrate(file.fileno(), "stop", "migrate")
            if durably:
                os.fsync(file.fileno())
            await self._machine.kill()
            self._machine, self._directory = await self._launch(node, incoming=True)
            file.seek(0)
            await self._migrate(file.fileno(), "cont", "migrate-incoming")
            (await Guest.connect(self._machine.guest_socket, PATIENCE)).close()
            return (time.monotonic() - began) * 1000

    async def _migrate(self, file: int, run_state: str, command: str) -> None:
        """To or from the file, with no limit on the bandwidth, and then leaves the guest in that state."""
        monitor = QMPClient()
        await monitor.connect(str(self._directory / MONITOR_SOCKET))
        if run_state == "stop":
            await monitor.execute("stop")
        events = [{"capability": "events", "state": True}]
        await monitor.execute("migrate-set-capabilities", {"capabilities": events})
        await monitor.execute("migrate-set-parameters", {"max-bandwidth": 1 << 40})
        monitor.send_fd_scm(file)
        await monitor.execute("getfd", {"fdname": "file"})
        await monitor.execute(command, {"uri": "fd:file"})
        async with asyncio.timeout(PATIENCE):
            while (await monitor.events.get()).get("data") != {"status": "completed"}:
                pass
        if run_state == "cont":
            await monitor.execute("cont")
        await monitor.disconnect()

    @property
    def pid(self) -> int:
        return self._machine.process.pid

    async def discard_source(self) -> None:
        await self._source.kill()

    async def kill(self) -> None:
        await self._machine.kill()
