"""The memory and processor time of what runs on a node."""

import contextlib
import os
from pathlib import Path

from bench.lab import Node
from bench.programs import BenchFailed


def processes_named(node: Node, name: str) -> list[int]:
    namespace = Path("/run/netns", node.netns).stat()
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            is_there = os.path.samestat((process / "ns/net").stat(), namespace)
            if is_there and (process / "comm").read_text().strip() == name:
                found.append(int(process.name))
    return found


def agent_processes(node: Node) -> list[int]:
    """The agent, and then wireguard-go, where the kernel has no WireGuard."""
    if node.pid is None:
        raise BenchFailed(f"the agent of {node.name} has ended")
    return [node.pid, *processes_named(node, "wireguard-go")]


def resident_mib(*pids: int) -> float:
    pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def memory_mib(pid: int, *kinds: str) -> float:
    """`kinds` are lines of smaps, such as Pss."""
    lines = map(str.split, Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
    return sum(int(words[1]) for words in lines if words[0].rstrip(":") in kinds) / 1024


def cpu_seconds(*pids: int) -> float:
    """In user and kernel mode, with that of the programs that they have run."""
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(ticks) for stat in stats for ticks in stat[11:15]) / os.sysconf("SC_CLK_TCK")
