import asyncio
import contextlib
import operator
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from cli.groups import Group
from cli.lab import namespaces
from cli.lab.lab import MAX_NODES, SWITCH, Lab, LabNode, exclusively, lab_directory
from cli.options import STOP_AT_ARGUMENT
from cli.output import json_option, print_json, print_table
from swarm.errors import Conflict
from swarm.host.tools import find_tool

_node_argument = click.argument("name", metavar="NODE")


@click.group(cls=Group)
def lab() -> None:
    """Run a real swarm on this machine, in network namespaces that by default have no route out.

    IGN_LAB selects the lab's directory; labs in different directories coexist.
    """


@contextlib.contextmanager
def _changing(name: str) -> Iterator[tuple[Lab, LabNode]]:
    with exclusively(directory := lab_directory()):
        present = Lab.load(directory)
        yield present, present.node(name)


@lab.command()
@click.option("--nodes", type=click.IntRange(1, MAX_NODES), default=3, show_default=True)
@click.option("--no-swarm", is_flag=True, help="Start the agents, and leave init and join to you.")
@click.option(
    "--mtu", type=click.IntRange(1280, 9000), default=1500, show_default=True, help="The underlay's."
)
@click.option(
    "--uplink",
    is_flag=True,
    help="Connect the lab to this machine's network, to pull images and to open published ports.",
)
def up(nodes: int, no_swarm: bool, mtu: int, uplink: bool) -> None:
    """Start nodes n1 to nN, and return when they are joined and ready.

    \b
    ign lab up --nodes 3
    """
    from cli.lab import startup

    directory = lab_directory()
    startup.check_machine()
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with exclusively(directory):
        new = Lab.plan(directory, nodes, mtu, uplink)
        try:
            startup.start_agents(new)
            if not no_swarm:
                startup.form_swarm(new)
        except BaseException:
            asyncio.run(new.destroy())
            raise
    print(f"The lab is up, with {nodes} node{'s' * (nodes != 1)}. Try: ign lab exec n1 -- ign node ls")
    if uplink:
        print(f"Published ports answer on {new.nodes[0].address}, and on every other node's address.")
        startup.check_uplink()


@lab.command()
def down() -> None:
    """Remove the lab: its VMs, agents, namespaces and files.

    \b
    ign lab down
    """
    with exclusively(directory := lab_directory()):
        if present := Lab.find(directory):
            asyncio.run(present.destroy())


@lab.command("ls")
@json_option
def list_nodes(as_json: bool) -> None:
    """List the lab's nodes.

    \b
    ign lab ls --json
    """
    present = Lab.find(lab_directory())
    rows = [
        {
            "name": node.name,
            "address": node.address,
            "netns": present.namespace(node.name),
            "pid": node.pid,
            "power": "on" if present.is_powered(node.name) else "off",
            "link": "cut" if node.is_cut else "up",
            "socket": str(present.socket(node)),
        }
        for node in (present.nodes if present else ())
        if present
    ]
    if as_json:
        print_json(rows)
    else:
        keys = ("name", "address", "netns", "pid", "power", "link")
        print_table(rows, {key.upper(): operator.itemgetter(key) for key in keys})


@lab.command("exec", context_settings=STOP_AT_ARGUMENT)
@_node_argument
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def exec_command(name: str, command: tuple[str, ...]) -> None:
    """Run a command on a node, with IGN_HOST set. The node `switch` is a machine outside the swarm.

    \b
    ign lab exec n1 -- ign ps
    ign lab exec switch -- curl 192.168.77.2:8080
    """
    present = Lab.load(lab_directory())
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    environment = {**os.environ, "PATH": path}
    if name != SWITCH:
        environment["IGN_HOST"] = str(present.socket(present.node(name)))
    if not present.is_powered(name):
        raise Conflict(f"{name} has no power; `ign lab start {name}` turns it on")
    if not (command := command[1:] if command[0] == "--" else command):
        raise click.UsageError("no command given")
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    os.execve(find_tool("ip"), [*namespaces.inside(present.namespace(name)), *command], environment)


@lab.command()
@_node_argument
def cut(name: str) -> None:
    """Unplug a node from the switch.

    \b
    ign lab cut n2
    """
    with _changing(name) as (present, node):
        asyncio.run(present.set_cut(node, True))


@lab.command()
@_node_argument
def heal(name: str) -> None:
    """Plug a node back in.

    \b
    ign lab heal n2
    """
    with _changing(name) as (present, node):
        asyncio.run(present.set_cut(node, False))


@lab.command()
@_node_argument
@click.option("--agent-only", is_flag=True, help="SIGKILL the agent, and leave VMs and tunnels.")
def kill(name: str, agent_only: bool) -> None:
    """Cut a node's power: its processes and its network are gone, and its files stay.

    \b
    ign lab kill n2 --agent-only
    """
    with _changing(name) as (present, node):
        asyncio.run(present.kill_agent(node) if agent_only else present.cut_power(node))


@lab.command()
@_node_argument
@click.option("--address", help="Come back from a power cut on this address, in 192.168.77.0/24.")
def start(name: str, address: str | None) -> None:
    """Power a node on, or restart its agent, and return when the agent answers.

    \b
    ign lab start n2
    """
    from cli.lab.startup import await_agent

    with _changing(name) as (present, node):
        if address:
            present.readdress(node, address)
        asyncio.run(present.start(node))
    await_agent(present, node)


@lab.command()
@click.option("-o", "--output", type=Path, required=True, metavar="FILE", help="The archive to write.")
def image(output: Path) -> None:
    """Make busybox-web, a small image with a shell and a web server, from this machine's busybox.

    \b
    ign lab image -o busybox-web.tar
    """
    from cli.lab.sample_image import write_sample_image

    write_sample_image(output)
