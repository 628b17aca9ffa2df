"""A lab for one benchmark, made and driven through `ign`, as a user would."""

import contextlib
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from bench.figures import progress
from bench.programs import BenchFailed, Command, output
from cli.lab.lab import Lab as Machines

IGN = Path(sys.executable).with_name("ign")
SAMPLE_IMAGE = "busybox-web"
_PARENT = "/var/tmp"  # /tmp may be in memory, where fsync is free


class Node(msgspec.Struct, frozen=True):
    name: str
    address: str
    netns: str
    pid: int | None
    socket: str


class Lab:
    def __init__(self, directory: Path) -> None:
        self.directory = directory  # removed with the lab, so a benchmark may keep its own files here

    def _command(self, *words: str | Path) -> Command:
        return ["env", f"IGN_LAB={self.directory}", IGN, "lab", *words]

    def control(self, *words: str | Path) -> str:
        """Runs `ign lab WORDS`: cut, heal, kill, start."""
        return output(self._command(*words))

    def nodes(self) -> dict[str, Node]:
        return {
            node.name: node for node in msgspec.json.decode(self.control("ls", "--json"), type=list[Node])
        }

    def on(self, node: str, *command: str | Path) -> Command:
        """The command line that becomes `command` in a node's namespace, or in that of "switch"."""
        return self._command("exec", node, "--", *command)

    def run(self, node: str, *command: str | Path) -> str:
        return output(self.on(node, *command))

    def ign(self, node: str, *words: str | Path) -> str:
        return self.run(node, IGN, *words)

    def ask(self, node: str, *words: str) -> Any:
        return json.loads(self.ign(node, *words, "--json"))

    def leader(self) -> str:
        for node in self.ask("n1", "node", "ls"):
            if node["role"] == "leader":
                return str(node["name"])
        raise BenchFailed("the lab has no leader")

    async def cut_at_once(self, node: str) -> None:
        """What `ign lab cut` does, without the time that `ign` takes to start and end."""
        machines = Machines.load(self.directory)
        await machines.set_cut(machines.node(node), True)

    def sample_image(self) -> Path:
        archive = self.directory / "sample.tar"
        self.control("image", "-o", archive)
        return archive

    def load_sample_image(self) -> None:
        self.ign("n1", "load", "-i", self.sample_image())


@contextlib.contextmanager
def running_lab(nodes: int, *options: str) -> Iterator[Lab]:
    """`options` go to `ign lab up`. Whatever runs in a node's namespace ends with the lab."""
    progress(f"starting a lab of {nodes} nodes")
    lab = Lab(Path(tempfile.mkdtemp(prefix="ign-bench-", dir=_PARENT)))
    try:
        lab.control("up", "--nodes", str(nodes), *options)
        yield lab
    finally:
        lab.control("down")
        shutil.rmtree(lab.directory)
