import contextlib
import os
import threading
from typing import Any

import click

from cli.client import Client, agent, segment
from cli.options import STOP_AT_ARGUMENT, env_option
from cli.streams import copy_output
from swarm.api.streams import EXEC_HEADER, ExecRequest
from swarm.errors import IgniteError


def _read_input() -> bytes:
    try:
        return os.read(0, 256 << 10)
    except OSError:
        return b""


def _send_input(client: Client, exec_id: str) -> None:
    # The command may end before its input does, and the output's stream reports any real failure.
    with contextlib.suppress(IgniteError):
        client.send("POST", f"/execs/{exec_id}/stdin", iter(_read_input, b""), timeout=None)


@click.command("exec", context_settings=STOP_AT_ARGUMENT)
@click.option("-i", "--interactive", "stdin", is_flag=True, help="Pass standard input on.")
@env_option
@click.option("-u", "--user", default="", metavar="USER[:GROUP]", help="Run as this user.")
@click.option("-w", "--workdir", default="", metavar="DIR", help="Run in this directory.")
@click.argument("vm")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def exec_command(vm: str, command: tuple[str, ...], **request: Any) -> None:
    """Run a command in a running VM, and exit with its exit code.

    \b
    ign exec web.1 cat /etc/hostname
    ign exec -i db sh < script.sh
    """
    client = agent()
    body = ExecRequest(command=command[1:] if command[0] == "--" else command, **request)
    with client.request("POST", f"/vms/{segment(vm)}/exec", body, timeout=None) as response:
        if body.stdin:
            threading.Thread(
                target=_send_input, args=(client, response.header(EXEC_HEADER)), daemon=True
            ).start()
        raise click.exceptions.Exit(copy_output(response) or 0)
