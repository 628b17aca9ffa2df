"""The baseline for teleport: the same guest, moved by QEMU alone with its defaults, through the same tunnel.

Its network is a hand-made VXLAN that learns, so QEMU's own announcement redirects the traffic. Its two
copies share one disk file, so only memory moves.
"""

import asyncio
import contextlib
import ctypes
import itertools
import time
from collections.abc import Iterator
from pathlib import Path

from qemu.qmp import QMPClient

from agent.config import Config
from agent.guest import BootContract, Guest, Interface, ProcessSpec, create_disk, prepare_kernel
from agent.qemu import Machine, MachineSpec, Nic, detect_vmm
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


class BareVm:
    def __init__(self, lab: Lab, memory_mib: int) -> None:
        self._lab = lab
        self._nodes = lab.nodes()
        self._tunnels = {
            node["name"]: node["tunnel_address"] for node in lab.ask("n1", "node", "inspect", *self._nodes)
        }
        size = lab.ask("n1", "images")[0]["size"]
        blobs = (lab.directory / "n1/data/images/sha256").iterdir()
        rootfs = next(blob for blob in blobs if blob.stat().st_size == size)
        self._spec = MachineSpec(
            1, memory_mib, str(rootfs), str(lab.directory / "bare.raw"), (Nic("bare-tap", _MAC),)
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
        kernel = await prepare_kernel(Config().cache_dir, None, None)
        vmm = await detect_vmm(Config().cache_dir, kernel)
        with _inside(self._nodes[node].netns):
            machine = await Machine.launch(directory, self._spec, vmm, kernel, incoming)
        await machine.detach()
        set_niceness(machine.process, 0)
        return machine, directory

    async def boot(self, script: str) -> None:
        await create_disk(Path(self._spec.disk), 10240, Config().cache_dir)
        self._machine, self._directory = await self._launch("n1", incoming=False)
        with contextlib.closing(await Guest.connect(self._machine.guest_socket, PATIENCE)) as guest:
            interface = Interface(_MAC, f"{ADDRESS}/24", _MTU)
            await guest.boot(BootContract("bare", ProcessSpec(("sh", "-c", script)), (interface,)))
            async with asyncio.timeout(PATIENCE), contextlib.aclosing(guest.output(0, 0)) as output:
                await anext(output)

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

    @property
    def pid(self) -> int:
        return self._machine.process.pid

    async def discard_source(self) -> None:
        await self._source.kill()

    async def kill(self) -> None:
        await self._machine.kill()
