import sys

import click

from cli.client import agent
from cli.commands.node import list_nodes
from cli.output import json_option, print_json
from swarm.api import Info, InitRequest, Invitation, JoinRequest

_advertise_option = click.option(
    "--advertise-addr",
    "advertise_address",
    default="",
    metavar="ADDRESS",
    help="The address or interface by which other nodes reach this one.",
)


@click.group()
def swarm() -> None:
    """Start, join and look at a swarm."""


swarm.add_command(list_nodes)


def _print_invitation(invitation: Invitation) -> None:
    print("To add a node, run this on it:\n")
    print(f"    ign swarm join {invitation.address} --token {invitation.token}\n")


@swarm.command()
@_advertise_option
@json_option
def init(advertise_address: str, as_json: bool) -> None:
    """Start a swarm with this node. Its VMs and images stay."""
    invitation = agent().post("/swarm/init", InitRequest(advertise_address=advertise_address), Invitation)
    if as_json:
        print_json(invitation)
    else:
        print("Swarm initialized.\n")
        _print_invitation(invitation)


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
@json_option
@click.argument("role", required=False, type=click.Choice(["worker", "manager"]), metavar="")
def join_token(quiet: bool, as_json: bool, role: str | None) -> None:
    """Show the command that adds a node.

    All nodes are alike, so Docker's `worker` and `manager` give the same token.
    """
    invitation = agent().get("/swarm/join-token", Invitation)
    if as_json:
        print_json(invitation)
    elif quiet:
        print(invitation.token)
    else:
        _print_invitation(invitation)
