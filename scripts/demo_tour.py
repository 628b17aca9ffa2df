"""The demo's story. It does everything through `ign`, as a user would."""

import argparse
import json
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.console import Console

IGN = str(Path(sys.executable).with_name("ign"))
CLIENT = str(Path(__file__).with_name("demo_client.py"))
PATIENCE = 120
console = Console(highlight=False, markup=False, soft_wrap=True)


class DemoFailed(Exception):
    pass


def narrate(text: str) -> None:
    console.print(f"\n{text}", style="bold")


def on(node: str, *words: str) -> list[str]:
    return [IGN, "lab", "exec", node, "--", *words]


def ign(node: str | None, *words: str) -> None:
    console.print(f"{node or 'host'}$ {shlex.join(['ign', *words])}", style="cyan")
    if subprocess.run(on(node, "ign", *words) if node else [IGN, *words]).returncode:
        raise DemoFailed(f"`ign {words[0]}` failed")


def output(command: list[str]) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=PATIENCE).stdout


def ask(node: str, *words: str) -> Any:
    command = on(node, "ign", *words, "--json")
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stdout)


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise DemoFailed(f"gave up waiting for {what}")
        time.sleep(0.2)


def visit(addresses: list[str]) -> None:
    for address in addresses:
        console.print(f"client$ GET http://{address}:8080/ (three times)", style="cyan")
        console.print(output(on("switch", sys.executable, CLIENT, "get", address)), end="")


def form_swarm() -> dict[str, str]:
    addresses = {node["name"]: node["address"] for node in json.loads(output([IGN, "lab", "ls", "--json"]))}
    ign("n1", "swarm", "init")
    token = ask("n1", "swarm", "join-token")["token"]
    for node in ("n2", "n3"):
        ign(node, "swarm", "join", addresses["n1"], "--token", token)
    wait_for("three voters", lambda: all(node["role"] != "learner" for node in ask("n1", "node", "ls")))
    ign("n3", "node", "ls")
    return addresses


def load_image() -> None:
    narrate("2. Make a small web server image from busybox, and load it on one node.")
    with tempfile.TemporaryDirectory() as directory:
        ign(None, "lab", "image", "-o", f"{directory}/web.tar")
        ign("n1", "load", "-i", f"{directory}/web.tar")


def teleport() -> None:
    narrate("4. Teleport web.1, while a client on the third node holds a TCP connection to it.")
    (vm,) = ask("n1", "inspect", "web.1")
    destination, bystander = sorted({"n1", "n2", "n3"} - {vm["node"]})
    echo_server = on(bystander, "ign", "exec", "web.1", "nc", "-l", "-p", "7", "-e", "cat")
    probe = on(bystander, sys.executable, CLIENT, "hold", vm["ip"])
    with (
        subprocess.Popen(echo_server) as server,
        subprocess.Popen(probe, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client,
    ):
        try:
            assert client.stdout
            console.print(client.stdout.readline(), end="")
            ign("n2", "migrate", "web.1", "--to", destination)
            console.print(client.communicate(timeout=PATIENCE)[0], end="", style="green")
        finally:
            client.kill()
            server.kill()
    if client.returncode:
        raise DemoFailed("the client's connection did not survive")
    ign("n1", "ps")
    narrate("And back, so that each node has a replica to lose.")
    ign("n2", "migrate", "web.1", "--to", vm["node"])


def cut_power(addresses: dict[str, str]) -> None:
    leader = next(node["name"] for node in ask("n1", "node", "ls") if node["role"] == "leader")
    survivors = sorted(addresses.keys() - {leader})
    narrate(f"5. Cut the power of the leader, {leader}.")
    ign(None, "lab", "kill", leader)
    cut_at = time.monotonic()

    def has_new_leader() -> bool:
        return any(
            node["role"] == "leader" and node["name"] != leader for node in ask(survivors[0], "node", "ls")
        )

    def is_restored() -> bool:
        return sum(vm["ready"] and vm["node"] != leader for vm in ask(survivors[0], "ps")) == 3

    wait_for("a new leader", has_new_leader)
    console.print(f"There is a new leader after {time.monotonic() - cut_at:.1f} s.", style="green")
    wait_for("the replica to be replaced", is_restored)
    console.print(f"Three replicas run again after {time.monotonic() - cut_at:.1f} s.", style="green")
    ign(survivors[0], "node", "ls")
    ign(survivors[1], "service", "ps", "web")
    visit([addresses[survivors[0]]])


def tour(keep: bool) -> None:
    narrate("1. Start three nodes, each in a network namespace, and form a swarm of them.")
    ign(None, "lab", "up", "--nodes", "3", "--no-swarm")
    try:
        addresses = form_swarm()
        load_image()
        narrate(
            "3. Run three replicas. Each is a VM with its own kernel, and every node answers on port 8080."
        )
        ign("n2", "service", "create", "--name", "web", "--replicas", "3", "-p", "8080:80", "busybox-web")
        ign("n3", "ps")
        visit(list(addresses.values()))
        teleport()
        cut_power(addresses)
    finally:
        if keep:
            narrate(
                f"The lab is still running. Look around with `{IGN} lab ls`; `{IGN} lab down` removes it."
            )
        else:
            narrate("6. Remove everything.")
            ign(None, "lab", "down")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/demo", description="Shows Ignite at work on a three-node lab."
    )
    parser.add_argument("--keep", action="store_true", help="leave the lab running")
    keep = parser.parse_args().keep
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        tour(keep)
    except (DemoFailed, subprocess.SubprocessError) as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
