"""A lab's nodes, and what can be done to them. Its directory records all that it has made."""

import asyncio
import contextlib
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import msgspec

from cli import local_agent
from cli.lab import namespaces, uplink
from swarm.errors import Conflict, HostError, InvalidInput, NotFound
from swarm.host.files import load_record, store_record
from swarm.host.processes import Process, start_detached
from swarm.overlay.names import control_socket, is_tunnel

DEFAULT_DIRECTORY = "/var/lib/ignite-lab"
MAX_NODES = 200
SWITCH = "switch"
SWITCH_ADDRESS = "192.168.77.254"
FORMAT_VERSION = 1

_CONFIG = """\
name = "{name}"
data_dir = "data"
socket = "ignite.sock"
"""
_WITHOUT_UPLINK = """
[network]
resolvers = []  # the lab has no route out
"""


class LabNode(msgspec.Struct):
    name: str
    address: str
    agent: Process | None = None
    is_cut: bool = False

    @property
    def pid(self) -> int | None:
        return self.agent.pid if self.agent and self.agent.is_running() else None


class _Layout(msgspec.Struct):
    tag: str  # in the namespaces' names, so that labs in different directories coexist
    mtu: int
    nodes: list[LabNode]
    has_uplink: bool = False


def lab_directory() -> Path:
    if os.geteuid() != 0:
        raise HostError("the lab makes network namespaces, which needs root; use sudo")
    return Path(os.environ.get("IGN_LAB") or DEFAULT_DIRECTORY).resolve()


@contextlib.contextmanager
def exclusively(directory: Path) -> Iterator[None]:
    """Commands that change a lab take turns."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(FileNotFoundError):
            descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            held.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


class Lab:
    def __init__(self, directory: Path, layout: _Layout) -> None:
        self.directory = directory
        self.nodes = layout.nodes
        self._layout = layout

    @classmethod
    def find(cls, directory: Path) -> "Lab | None":
        layout = load_record(directory / "lab.json", _Layout, FORMAT_VERSION)
        return cls(directory, layout) if layout else None

    @classmethod
    def load(cls, directory: Path) -> "Lab":
        if lab := cls.find(directory):
            return lab
        raise NotFound(f"there is no lab in {directory}; `ign lab up` starts one")

    @classmethod
    def plan(cls, directory: Path, nodes: int, mtu: int, has_uplink: bool = False) -> "Lab":
        if cls.find(directory):
            raise Conflict(f"there is a lab in {directory} already; `ign lab down` removes it")
        if has_uplink:
            asyncio.run(uplink.check_subnet_is_free())
        tag = hashlib.sha256(bytes(directory)).hexdigest()[:8]
        members = [LabNode(f"n{number}", f"192.168.77.{number}") for number in range(1, nodes + 1)]
        if taken := [node.name for node in members if (directory / node.name).exists()]:
            raise Conflict(f"{directory / taken[0]} is in the way; set IGN_LAB to an empty directory")
        lab = cls(directory, _Layout(tag, mtu, members, has_uplink))
        lab._save()
        return lab

    def _save(self) -> None:
        store_record(self.directory / "lab.json", self._layout, FORMAT_VERSION)

    def node(self, name: str) -> LabNode:
        for node in self.nodes:
            if node.name == name:
                return node
        raise NotFound(f"the lab has no node {name!r}; its nodes are n1 to n{len(self.nodes)}")

    def namespace(self, name: str) -> str:
        return f"ign-{self._layout.tag}-{name}"

    def socket(self, node: LabNode) -> Path:
        return self.directory / node.name / "ignite.sock"

    def log(self, node: LabNode) -> Path:
        return self.directory / node.name / "agent.log"

    def is_powered(self, name: str) -> bool:
        return namespaces.exists(self.namespace(name))

    def readdress(self, node: LabNode, address: str) -> None:
        taken = {SWITCH_ADDRESS, *(other.address for other in self.nodes if other is not node)}
        if self._layout.has_uplink:
            taken.add(uplink.ADDRESS)
        if address not in {f"192.168.77.{number}" for number in range(1, 255)} - taken:
            raise InvalidInput(f"{address!r} is not a free address of the lab; choose one in 192.168.77.0/24")
        if self.is_powered(node.name):
            raise Conflict(f"{node.name} is on; `ign lab kill {node.name}` turns it off")
        node.address = address

    async def start(self, node: LabNode) -> None:
        """Powers the node on if it is off, and starts its agent."""
        switch, namespace, mtu = self.namespace(SWITCH), self.namespace(node.name), self._layout.mtu
        has_uplink = self._layout.has_uplink
        if not namespaces.exists(switch):
            await namespaces.create_switch(switch, SWITCH_ADDRESS, mtu)
            if has_uplink:
                await uplink.connect(self._layout.tag, switch, mtu)
        if not namespaces.exists(namespace):
            await namespaces.create_machine(namespace, switch, node.name, node.address, mtu)
            await namespaces.set_cable(switch, node.name, plugged=not node.is_cut)
            if has_uplink:
                await uplink.lead_out(namespace)
        home = self.directory / node.name
        home.mkdir(mode=0o700, exist_ok=True)
        if not (config := home / "ignited.toml").exists():
            config.write_text(_CONFIG.format(name=node.name) + ("" if has_uplink else _WITHOUT_UPLINK))
        if node.pid is None:
            command = [*namespaces.inside(namespace), *local_agent.COMMAND, "--config", str(config)]
            node.agent = start_detached(command, log=self.log(node), cwd=home)
            self._save()

    async def set_cut(self, node: LabNode, is_cut: bool) -> None:
        if self.is_powered(node.name):
            await namespaces.set_cable(self.namespace(SWITCH), node.name, plugged=not is_cut)
        node.is_cut = is_cut
        self._save()

    async def kill_agent(self, node: LabNode) -> None:
        if node.agent:
            await node.agent.kill()

    async def cut_power(self, node: LabNode) -> None:
        # The cable goes first: a machine that loses power sends no FIN and no RST.
        await namespaces.remove_cable(self.namespace(SWITCH), node.name)
        await self.kill_agent(node)  # it may not have entered the namespace yet
        tunnels = [link for link in await namespaces.links(self.namespace(node.name)) if is_tunnel(link)]
        await namespaces.destroy(self.namespace(node.name))
        for tunnel in tunnels:
            control_socket(tunnel).unlink(missing_ok=True)

    async def destroy(self) -> None:
        await asyncio.gather(*map(self.cut_power, self.nodes))
        if self._layout.has_uplink:
            await uplink.disconnect(self._layout.tag, [self.namespace(node.name) for node in self.nodes])
        await namespaces.destroy(self.namespace(SWITCH))
        for node in self.nodes:
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(self.directory / node.name)
        (self.directory / "lab.json").unlink()
        if self.directory == Path(DEFAULT_DIRECTORY):
            with contextlib.suppress(OSError):
                self.directory.rmdir()
