"""The life of VMs that exist: stopping, starting, pausing and removing them."""

import click

from cli.client import agent, segment
from cli.completion import complete_running_vms, complete_vms, names_argument
from cli.foreground import exit_code_of, stay_with
from cli.options import Parsed, always_so
from cli.output import for_each
from cli.streams import check_terminal
from cli.syntax.processes import parse_signal
from cli.syntax.quantities import parse_count
from swarm.api import Request
from swarm.api.vms import ExitView, SignalRequest, StopRequest, VmView
from swarm.errors import Conflict
from swarm.validation import MAX_STOP_TIMEOUT

_any_vms = names_argument("VM", complete_vms)
_running_vms = names_argument("VM", complete_running_vms)


def _parse_stop_timeout(text: str) -> int:
    seconds = parse_count(text, -1, MAX_STOP_TIMEOUT)
    return MAX_STOP_TIMEOUT if seconds == -1 else seconds


STOP_TIMEOUT = Parsed("SECONDS", _parse_stop_timeout)
_timeout_option = click.option(
    "-t",
    "--timeout",
    "--time",
    type=STOP_TIMEOUT,
    help="From the stop signal to SIGKILL. By default the VM's own, which is 10 unless it was given one.",
)


def _tell_each(names: tuple[str, ...], action: str, request: Request) -> None:
    client = agent()
    for_each(names, lambda vm: client.send("POST", f"/vms/{segment(vm)}/{action}", request, timeout=None))


@click.command()
@click.option("-a", "--attach", is_flag=True, help="Show its output, and exit with its exit code.")
@click.option("-i", "--interactive", is_flag=True, help="The same, and pass standard input on.")
@_any_vms
def start(attach: bool, interactive: bool, names: tuple[str, ...]) -> None:
    """Start VMs that have ended, with the disks that they had.

    \b
    ign start db
    ign start -ai shell
    """
    if not attach and not interactive:
        _tell_each(names, "start", Request())
        return
    if len(names) > 1:
        raise click.UsageError("--attach and --interactive take one VM")
    client = agent()
    vm = client.get(f"/vms/{segment(names[0])}", VmView)
    if interactive and not vm.stdin:
        raise Conflict(f"{vm.name} was run without -i, so it has no input; use -a, or `ign exec -i`")
    check_terminal(interactive, vm.tty)
    client.send("POST", f"/vms/{vm.id}/start", Request(), timeout=None)
    raise click.exceptions.Exit(stay_with(client, vm, stdin=interactive, from_start=vm.state != "running"))


@click.command()
@_timeout_option
@_running_vms
def stop(timeout: int | None, names: tuple[str, ...]) -> None:
    """Stop VMs. A service replaces its stopped replicas.

    \b
    ign stop -t 30 db
    """
    _tell_each(names, "stop", StopRequest(timeout=timeout))


@click.command()
@_timeout_option
@_any_vms
def restart(timeout: int | None, names: tuple[str, ...]) -> None:
    """Stop VMs and start them again.

    \b
    ign restart db
    """
    _tell_each(names, "restart", StopRequest(timeout=timeout))


@click.command()
@click.option("-s", "--signal", type=Parsed("SIGNAL", parse_signal), default="KILL", help="By default KILL.")
@_running_vms
def kill(signal: int, names: tuple[str, ...]) -> None:
    """Send a signal to the command of each VM.

    \b
    ign kill db
    ign kill -s HUP proxy
    """
    _tell_each(names, "kill", SignalRequest(signal=signal))


@click.command()
@_running_vms
def pause(names: tuple[str, ...]) -> None:
    """Freeze VMs. They keep their memory.

    \b
    ign pause db
    """
    _tell_each(names, "pause", Request())


@click.command()
@_running_vms
def unpause(names: tuple[str, ...]) -> None:
    """Let paused VMs carry on.

    \b
    ign unpause db
    """
    _tell_each(names, "unpause", Request())


@click.command()
@_any_vms
def wait(names: tuple[str, ...]) -> None:
    """Wait for VMs to end, and print their exit codes.

    \b
    ign wait job
    """
    client = agent()

    def print_exit_code(name: str) -> None:
        ending = client.post(f"/vms/{segment(name)}/wait", Request(), ExitView, timeout=None)
        print(exit_code_of(ending.exit_code), flush=True)

    for_each(names, print_exit_code, echo=False)


@click.command()
@click.option("-f", "--force", is_flag=True, help="Power off VMs that are running.")
@always_so("-v", "--volumes", help="anonymous volumes are part of the VM's disk. Named ones stay.")
@_any_vms
def rm(force: bool, names: tuple[str, ...]) -> None:
    """Remove VMs, with their disks and logs.

    \b
    ign rm -f db
    """
    client = agent()
    for_each(names, lambda vm: client.send("DELETE", f"/vms/{segment(vm)}?force={force:d}"))
