import contextlib
import sys
from pathlib import Path
from typing import BinaryIO
from urllib.parse import urlencode

import click

from cli.client import agent
from cli.commands.node import list_nodes
from cli.groups import Group
from cli.local_files import download, upload
from cli.moves import await_moves
from cli.output import complain, json_option, print_json, print_table
from swarm.api import Request
from swarm.api.cluster import (
    Info,
    InitRequest,
    Invitation,
    JoinRequest,
    LeaveRequest,
    SwarmUpdateRequest,
    SwarmView,
    UnlockKey,
)
from swarm.api.files import FileView
from swarm.api.moves import RebalanceRequest, RebalanceStep
from swarm.errors import IgniteError, InvalidInput
from swarm.text import decode_text

_advertise_option = click.option(
    "--advertise-addr",
    "advertise_address",
    default="",
    metavar="ADDRESS",
    help="The address or interface by which other nodes reach this one.",
)


@click.group(cls=Group)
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


def _if_there_are_secrets(advice: str) -> None:
    with contextlib.suppress(IgniteError):  # advice is no reason to fail
        if agent().get("/secrets", list[FileView]):
            complain(f"note: {advice}")


@swarm.command()
@_advertise_option
@json_option
def init(advertise_address: str, as_json: bool) -> None:
    """Start a swarm with this node. Its VMs and images stay.

    \b
    ign swarm init --advertise-addr eth0
    """
    invitation = agent().post("/swarm/init", InitRequest(advertise_address=advertise_address), Invitation)
    _announce("Swarm initialized.", invitation, as_json)


@swarm.command()
@click.argument("address")
@click.option("--token", help="From `ign swarm join-token`; with -, read from standard input.")
@click.option("--token-file", type=click.File("rb"), metavar="FILE|-", help="Read the token from here.")
@_advertise_option
def join(address: str, token: str | None, token_file: BinaryIO | None, advertise_address: str) -> None:
    """Join the swarm of the member at ADDRESS, which is HOST or HOST:PORT.

    \b
    ign swarm join 192.0.2.10 --token-file token.txt
    """
    if token_file and token is None:
        token = decode_text(token_file.read(4096)).strip()
    elif token_file or token is None:
        raise click.UsageError("give either --token or --token-file")
    elif token == "-":
        token = sys.stdin.readline(1024)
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

    \b
    ign swarm join-token --rotate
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
    """Take this node out of its swarm. Its replicas are replaced on other nodes.

    \b
    ign swarm leave
    """
    agent().send("POST", "/swarm/leave", LeaveRequest(force=force), timeout=120)
    print("Node left the swarm.")


@swarm.command()
@click.option("-o", "--output", type=Path, metavar="FILE", help="Write this, and not standard output.")
@click.option("--no-images", is_flag=True, help="Leave the images out; load them again after a restore.")
@click.argument("file", required=False, type=Path)
def backup(output: Path | None, no_images: bool, file: Path | None) -> None:
    """Save the swarm's state and images. It holds the swarm's keys, and not the VMs' disks.

    Secrets stay encrypted in it, under the key that `ign swarm unlock-key` prints.

    \b
    ign swarm backup -o swarm.backup
    """
    path = output or file
    if path is None and sys.stdout.isatty():
        raise InvalidInput("a backup is not for the terminal; use -o FILE")
    _if_there_are_secrets(
        "to read the secrets in this backup you also need `ign swarm unlock-key`; keep it apart"
    )
    with agent().request("GET", f"/swarm/backup?no_images={no_images:d}", timeout=None) as response:
        download(response, path)


@swarm.command()
@click.option("-i", "--input", "path", type=Path, metavar="FILE", help="Read this, and not standard input.")
@_advertise_option
@json_option
@click.argument("file", required=False, type=Path)
def restore(path: Path | None, advertise_address: str, as_json: bool, file: Path | None) -> None:
    """Start a swarm on this node from a backup. Its services start again.

    \b
    ign swarm restore swarm.backup
    """
    route = f"/swarm/restore?{urlencode({'advertise_address': advertise_address})}"
    with upload(path or file) as parts, agent().request("POST", route, parts, timeout=None) as response:
        _announce("Swarm restored, with this node as its only member.", response.json(Invitation), as_json)
    _if_there_are_secrets("on a new machine, services that use secrets wait until you run `ign swarm unlock`")


@swarm.command("unlock-key")
@click.option("-q", "--quiet", is_flag=True, help="Print only the key.")
def unlock_key(quiet: bool) -> None:
    """Show the key under which secrets are encrypted. Backups do not hold it.

    \b
    ign swarm unlock-key -q > unlock.key
    """
    key = agent().get("/swarm/unlock-key", UnlockKey).key
    if quiet:
        print(key)
    else:
        print(f"After restoring a backup on a new machine, run `ign swarm unlock` and enter:\n\n    {key}\n")
        print("Keep it apart from the backups. Without it, the secrets in them cannot be read.")


@swarm.command()
def unlock() -> None:
    """Give a restored swarm the key to its secrets, at a prompt or on standard input.

    \b
    ign swarm unlock < unlock.key
    """
    if sys.stdin.isatty():
        key = click.prompt("Unlock key", hide_input=True, err=True)
    else:
        key = decode_text(sys.stdin.buffer.read(4096))
    if len(key.split()) != 1:
        raise InvalidInput("give the key alone, as `ign swarm unlock-key -q` prints it")
    agent().send("POST", "/swarm/unlock", UnlockKey(key=key.strip()))
    print("The swarm's secrets are unlocked.")


@swarm.command()
@json_option
def recover(as_json: bool) -> None:
    """Make this node a working swarm by itself, after most voters are lost for good.

    Services, and the VMs that run here, stay. Other nodes are shut out until they join again.

    \b
    ign swarm recover
    """
    invitation = agent().post("/swarm/recover", Request(), Invitation, timeout=600)
    _announce("Swarm recovered, with this node as its only member.", invitation, as_json)


@swarm.command()
@click.option("--dry-run", is_flag=True, help="Only show the moves.")
@click.option("-d", "--detach", is_flag=True, help="Do not wait for the moves.")
@json_option
def rebalance(dry_run: bool, detach: bool, as_json: bool) -> None:
    """Even out replicas and memory across the active nodes, by teleport.

    \b
    ign swarm rebalance --dry-run
    """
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
    """Change the swarm's settings, and show them.

    \b
    ign swarm update --auto-rebalance=false
    """
    settings = agent().post("/swarm/update", SwarmUpdateRequest(auto_rebalance=auto_rebalance), SwarmView)
    if as_json:
        print_json(settings)
    else:
        print(f"Automatic rebalancing is {'on' if settings.auto_rebalance else 'off'}.")
