"""The `ign` command: finds the subcommand, and turns every error into one line and an exit code."""

import gc
import os
import re
import signal
import sys

import click

from cli.groups import Group
from cli.output import complain
from swarm.api import DEFAULT_SOCKET
from swarm.errors import IgniteError

# As in Docker: the command line was wrong, or `run` failed before the workload had a say.
NOT_RUN = 125

_MODULES = {
    "branch": "time_machine",
    "build": "build",
    "builder": "build",
    "commit": "images",
    "completion": "completion",
    "config": "files",
    "cp": "cp",
    "diff": "snapshots",
    "doctor": "doctor",
    "down": "project",
    "events": "events",
    "exec": "exec",
    "export": "snapshots",
    "hibernate": "time_machine",
    "history": "snapshots",
    "image": "images",
    "images": "images",
    "import": "snapshots",
    "inspect": "inspect",
    "kill": "vms",
    "lab": "lab",
    "load": "images",
    "login": "registry",
    "logout": "registry",
    "logs": "logs",
    "migrate": "migrate",
    "network": "network",
    "node": "node",
    "pause": "vms",
    "ps": "ps",
    "pull": "registry",
    "push": "registry",
    "ready": "ready",
    "restart": "vms",
    "restore": "time_machine",
    "resume": "time_machine",
    "rm": "vms",
    "rmi": "images",
    "run": "run",
    "save": "images",
    "scale": "project",
    "secret": "files",
    "service": "service",
    "snapshot": "snapshots",
    "stack": "stack",
    "start": "vms",
    "stats": "usage",
    "stop": "vms",
    "swarm": "swarm",
    "tag": "images",
    "time-travel": "time_machine",
    "top": "usage",
    "trust": "trust",
    "unpause": "vms",
    "up": "project",
    "volume": "volume",
    "wait": "vms",
}


@click.group(
    cls=Group,
    modules=_MODULES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "-H", "--host", envvar="IGN_HOST", default=DEFAULT_SOCKET, help="The agent's socket [IGN_HOST]."
)
@click.option(
    "--request-id", default="", metavar="ID", help="A change that is repeated under one id happens once."
)
@click.version_option(package_name="ignite-swarm", message="ign %(version)s")
@click.pass_context
def ign(context: click.Context, host: str, request_id: str) -> None:
    """Run OCI images as microVMs across a swarm of machines, and move them while they run."""
    if not re.fullmatch(r"[!-~]{0,128}", request_id):
        raise click.UsageError("--request-id takes up to 128 visible ASCII characters")
    context.obj = host, request_id


def _explain(error: click.UsageError) -> str:
    from cli.refusals import refusal

    command = error.ctx.command_path if error.ctx else "ign"
    if isinstance(error, click.NoSuchOption) and (reason := refusal(command, error.option_name)):
        return reason
    return f"{error.format_message().rstrip('.')}; see `{command} --help`"


def run_command_line(args: list[str]) -> int:
    try:
        code = ign.main(args, prog_name="ign", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.UsageError as error:
        complain(_explain(error))
        return NOT_RUN
    except IgniteError as error:
        complain(str(error))
        return error.exit_code or 1
    except (click.Abort, KeyboardInterrupt):
        return 128 + signal.SIGINT
    except UnicodeError:
        complain("an argument or the input is not valid UTF-8; check its encoding")
        return NOT_RUN
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it again at exit
        return 128 + signal.SIGPIPE
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    return code if isinstance(code, int) else 0


def main() -> None:
    code = run_command_line(sys.argv[1:])
    gc.freeze()  # spares the interpreter a last search for cycles, a tenth of a short command's time
    sys.exit(code)
