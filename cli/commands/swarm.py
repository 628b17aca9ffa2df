import sys
from pathlib import Path
from urllib.parse import urlencode

import click

from cli.client import agent
from cli.commands.node import list_nodes
from cli.moves import await_moves
from cli.output import json_option, print_json, print_table
from cli.streams import upload
from swarm.api import Request
from swarm.api.cluster import (
    Info,
    InitRequest,
    Invitation,
    JoinRequest,
    LeaveRequest,
    SwarmUpdateRequest,
    SwarmView,
)
from swarm.api.moves import RebalanceRequest, RebalanceStep
from swarm.errors import InvalidInput
from swarm.host.files import write_atomically

_advertise_option = click.option(
    "--advertise-addr",
    "advertise_address",
    default="",
    metavar="ADDRESS",
    help="The address or interface by which other nodes reach this one.",
)


@click.group()
def swarm() -> None:
    """Start, join, leave, back up and recover a swarm."""


swarm.add_command(list_nodes)


def _print_invitation(invitation: Invitation) -> None:
    print("To add a node, run this on it:\n")
    print(f"    ign swarm join {invitation.address} --token {invitation.token}\n")


def _announce(news: str, invitation: Invitation, as_json: bool) -> None:
    if as_json:
        print_json(invitation)
    else:
        print(f"{news}\n")
        _print_invitation(invitation)


@swarm.command()
@_advertise_option
@json_option
def init(advertise_address: str, as_json: bool) -> None:
    """Start a swarm with this node. Its VMs and images stay."""
    invitation = agent().post("/swarm/init", InitRequest(advertise_address=advertise_address), Invitation)
    _announce("Swarm initialized.", invitation, as_json)


@swarm.command()
@click.argument("address")
@click.option("--token", required=True, help="From `ign swarm join-token`; with -, read from standard input.")
@_advertise_option
def join(address: str, token: str, advertise_address: str) -> None:
    """Join the swarm of the member at ADDRESS, which is HOST or HOST:PORT."""
    token = sys.stdin.readline(1024) if token == "-" else token
    request = JoinRequest(address=address, token=token, advertise_address=advertise_address)
    info = agent().post("/swarm/join", request, Info, timeout=120)
    print(f"This node joined the swarm as {info.name}.")


@swarm.command("join-token")
@click.option("-q", "--quiet", is_flag=True, help="Print only the token.")
@click.option("--rotate", is_flag=True, help="Make a new token. The old one stops working; members stay.")
@json_option
@click.argument("role", required=False, type=click.Choice(["worker", "manager"]), metavar="")
def join_token(quiet: bool, rotate: bool, as_json: bool, role: str | None) -> None:
    """Show the command that adds a node.

    All nodes are alike, so Docker's `worker` and `manager` give the same token.
    """
    if rotate:
        invitation = agent().post("/swarm/join-token/rotate", Request(), Invitation)
    else:
        invitation = agent().get("/swarm/join-token", Invitation)
    if as_json:
        print_json(invitation)
    elif quiet:
        print(invitation.token)
    else:
        _print_invitation(invitation)


@swarm.command()
@click.option("-f", "--force", is_flag=True, help="Also as the last node, without quorum, or with VMs here.")
def leave(force: bool) -> None:
    """Take this node out of its swarm. Its replicas are replaced on other nodes."""
    agent().send("POST", "/swarm/leave", LeaveRequest(force=force), timeout=120)
    print("Node left the swarm.")


@swarm.command()
@click.option("-o", "--output", type=Path, metavar="FILE", help="Write this, and not standard output.")
@click.option("--no-images", is_flag=True, help="Leave the images out; load them again after a restore.")
@click.argument("file", required=False, type=Path)
def backup(output: Path | None, no_images: bool, file: Path | None) -> None:
    """Save the swarm's state and images. It holds the swarm's keys, and not the VMs' disks."""
    path = output or file
    if path is None and sys.stdout.isatty():
        raise InvalidInput("a backup is not for the terminal; use -o FILE")
    with agent().request("GET", f"/swarm/backup?no_images={no_images:d}", timeout=None) as response:
        if path is None:
            sys.stdout.buffer.writelines(response.parts())
            return
        try:
            if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
                with path.open("wb") as target:
                    target.writelines(response.parts())
            else:
                write_atomically(path.resolve(), response.parts())
        except OSError as error:
            raise InvalidInput(f"cannot write {path}: {error.strerror}; choose another place") from None


@swarm.command()
@click.option("-i", "--input", "path", type=Path, metavar="FILE", help="Read this, and not standard input.")
@_advertise_option
@json_option
@click.argument("file", required=False, type=Path)
def restore(path: Path | None, advertise_address: str, as_json: bool, file: Path | None) -> None:
    """Start a swarm on this node from a backup. Its services start again."""
    route = f"/swarm/restore?{urlencode({'advertise_address': advertise_address})}"
    with upload(path or file) as parts, agent().request("POST", route, parts, timeout=None) as response:
        _announce("Swarm restored, with this node as its only member.", response.json(Invitation), as_json)


@swarm.command()
@json_option
def recover(as_json: bool) -> None:
    """Make this node a working swarm by itself, after most voters are lost for good.

    Services, and the VMs that run here, stay. Other nodes are shut out until they join again.
    """
    invitation = agent().post("/swarm/recover", Request(), Invitation, timeout=600)
    _announce("Swarm recovered, with this node as its only member.", invitation, as_json)


@swarm.command()
@click.option("--dry-run", is_flag=True, help="Only show the moves.")
@click.option("-d", "--detach", is_flag=True, help="Do not wait for the moves.")
@json_option
def rebalance(dry_run: bool, detach: bool, as_json: bool) -> None:
    """Even out replicas and memory across the active nodes, by teleport."""
    client = agent()
    steps = client.post(
        "/swarm/rebalance", RebalanceRequest(dry_run=dry_run), list[RebalanceStep], timeout=600
    )
    if as_json:
        print_json(steps)
    elif steps:
        print_table(
            steps,
            {
                "VM": lambda step: step.vm,
                "FROM": lambda step: step.source,
                "TO": lambda step: step.destination,
                "REASON": lambda step: step.reason,
            },
        )
    else:
        print("The swarm is balanced.")
    if not detach:
        await_moves(client, [step.move for step in steps if step.move])


@swarm.command()
@click.option(
    "--auto-rebalance",
    type=bool,
    is_flag=False,
    flag_value=True,
    default=None,
    metavar="[true|false]",
    help="Keep the swarm balanced, one teleport at a time.",
)
@json_option
def update(auto_rebalance: bool | None, as_json: bool) -> None:
    """Change the swarm's settings, and show them."""
    settings = agent().post("/swarm/update", SwarmUpdateRequest(auto_rebalance=auto_rebalance), SwarmView)
    if as_json:
        print_json(settings)
    else:
        print(f"Automatic rebalancing is {'on' if settings.auto_rebalance else 'off'}.")
