import signal
from typing import Any

import click

from cli.client import agent, segment
from cli.completion import complete_running_vms
from cli.options import STOP_AT_ARGUMENT, Parsed, env_option, flattened
from cli.streams import check_terminal, converse, session_path
from cli.syntax.variables import read_env_file
from cli.terminal import handling, terminal_size
from swarm.api.streams import ExecRequest
from swarm.api.vms import SignalRequest
from swarm.errors import IgniteError


@click.command("exec", context_settings=STOP_AT_ARGUMENT)
@click.option("-i", "--interactive", "stdin", is_flag=True, help="Pass standard input on.")
@click.option("-t", "--tty", is_flag=True, help="Give the command a terminal.")
@env_option
@click.option(
    "--env-file",
    "env_files",
    multiple=True,
    type=Parsed("FILE", read_env_file),
    help="Read variables from a file.",
)
@click.option("-u", "--user", default="", metavar="USER[:GROUP]", help="Run as this user.")
@click.option("-w", "--workdir", default="", metavar="DIR", help="Run in this directory.")
@click.argument("vm", shell_complete=complete_running_vms)
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def exec_command(vm: str, command: tuple[str, ...], stdin: bool, tty: bool, **request: Any) -> None:
    """Run a command in a running VM, and exit with its exit code.

    \b
    ign exec web.1 cat /etc/hostname
    ign exec -it web.1 sh
    ign exec -i db sh < script.sh
    """
    check_terminal(stdin, tty)
    client = agent()
    body = ExecRequest(
        command=command[1:] if command[0] == "--" else command,
        stdin=stdin,
        tty=tty,
        size=terminal_size() if tty else (0, 0),
        env=flattened([*request.pop("env_files"), request.pop("env")]),
        **request,
    )
    with client.request("POST", f"/vms/{segment(vm)}/exec", body, timeout=None) as response:

        def forward(number: int, _frame: object) -> None:
            signal.signal(number, signal.SIG_DFL)  # a second one ends ign
            try:
                client.send("POST", f"{session_path(response)}/signal", SignalRequest(signal=number))
            except IgniteError:
                raise SystemExit(128 + number) from None

        with handling([signal.SIGINT, signal.SIGTERM], forward):
            raise click.exceptions.Exit(converse(client, response, stdin=stdin, tty=tty) or 0)
