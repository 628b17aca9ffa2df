"""The lab's hardware: namespaces for machines, and veth pairs for their cables to a switch."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path

from swarm.errors import HostError
from swarm.host.processes import Process
from swarm.host.tools import run_tool

PREFIX_LENGTH = 24
_BRIDGE = "switch"
_NAMESPACES = Path("/run/netns")
_KILL_PASSES = 20


def exists(namespace: str) -> bool:
    return (_NAMESPACES / namespace).exists()


def inside(namespace: str) -> tuple[str, ...]:
    return "ip", "netns", "exec", namespace


async def _configure(namespace: str, *commands: str) -> None:
    await run_tool("ip", "-netns", namespace, "-batch", "-", stdin="\n".join(commands).encode())


async def create_switch(namespace: str, address: str, mtu: int) -> None:
    await run_tool("ip", "netns", "add", namespace)
    await _configure(
        namespace,
        "link set lo up",
        f"link add {_BRIDGE} address 02:1a:b0:00:00:fe mtu {mtu} type bridge",
        f"address add {address}/{PREFIX_LENGTH} dev {_BRIDGE}",
        f"link set {_BRIDGE} up",
    )


async def create_machine(namespace: str, switch: str, port: str, address: str, mtu: int) -> None:
    """With its cable unplugged."""
    await run_tool("ip", "netns", "add", namespace)
    mac = f"02:1a:b0:00:00:{int(address.rpartition('.')[2]):02x}"  # survives a power cut, as hardware does
    await _configure(
        switch,
        f"link add {port} mtu {mtu} type veth peer name eth0 address {mac} mtu {mtu} netns {namespace}",
        f"link set {port} master {_BRIDGE}",
    )
    await _configure(
        namespace, "link set lo up", f"address add {address}/{PREFIX_LENGTH} dev eth0", "link set eth0 up"
    )


async def connect_host(link: str, switch: str, port: str, address: str, mtu: int) -> None:
    commands = (
        f"link add {link} mtu {mtu} type veth peer name {port} mtu {mtu} netns {switch}",
        f"address add {address}/{PREFIX_LENGTH} dev {link}",
        f"link set {link} up",
    )
    await run_tool("ip", "-batch", "-", stdin="\n".join(commands).encode())
    await _configure(switch, f"link set {port} master {_BRIDGE} up")


async def set_default_route(namespace: str, gateway: str) -> None:
    await _configure(namespace, f"route add default via {gateway}")


async def set_cable(switch: str, port: str, *, plugged: bool) -> None:
    await _configure(switch, f"link set {port} {'up' if plugged else 'down'}")


async def remove_cable(switch: str, port: str) -> None:
    with contextlib.suppress(HostError):  # it was never made
        await _configure(switch, f"link delete {port}")


async def links(namespace: str) -> list[str]:
    if not exists(namespace):
        return []
    return (await run_tool(*inside(namespace), "ls", "/sys/class/net")).decode().split()


def _processes_in(namespace: str) -> list[Process]:
    wanted = (_NAMESPACES / namespace).stat()
    found = []
    for entry in os.scandir("/proc"):
        if entry.name.isdigit() and int(entry.name) != os.getpid():
            with contextlib.suppress(OSError):
                process = Process.with_pid(int(entry.name))
                if process and os.path.samestat(Path(entry.path, "ns/net").stat(), wanted):
                    found.append(process)
    return found


async def destroy(namespace: str) -> None:
    """Ends everything that runs in it at one stroke: no process gets to see another die."""
    if not exists(namespace):
        return
    for _ in range(_KILL_PASSES):
        if not (processes := _processes_in(namespace)):
            break
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        await asyncio.gather(*(process.kill() for process in processes))
    await run_tool("ip", "netns", "delete", namespace)
