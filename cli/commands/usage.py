import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import click
import msgspec

from cli.client import Client, agent, segment
from cli.completion import complete_running_vms
from cli.output import complain, json_option, print_json, print_table, short_id, size
from swarm.api.usage import ProcessView, UsageView
from swarm.api.vms import VmView
from swarm.errors import IgniteError, NotFound

_REQUESTS_AT_ONCE = 128
_ROUND_SECONDS = 1
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def _start_time(process: ProcessView) -> str:
    form = "%H:%M" if process.age_seconds < 86400 else "%b%d"
    return time.strftime(form, time.localtime(time.time() - process.age_seconds))


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


_PROCESS_COLUMNS: dict[str, Callable[[ProcessView], object]] = {
    "UID": lambda process: process.user,
    "PID": lambda process: process.pid,
    "PPID": lambda process: process.parent,
    "C": lambda process: int(100 * process.cpu_seconds / max(process.age_seconds, 1)),
    "STIME": _start_time,
    "TTY": lambda process: process.terminal or "?",
    "TIME": lambda process: _clock(int(process.cpu_seconds)),
    "CMD": lambda process: process.command,
}
_USAGE_COLUMNS: dict[str, Callable[[UsageView], object]] = {
    "ID": lambda vm: short_id(vm.id),
    "NAME": lambda vm: vm.name,
    "CPU %": lambda vm: f"{vm.cpu_percent:.2f}%",
    "MEM USAGE / LIMIT": lambda vm: f"{size(vm.memory_bytes)} / {size(vm.memory_limit_bytes)}",
    "MEM %": lambda vm: f"{vm.memory_bytes / (vm.memory_limit_bytes or 1):.2%}",
    "NET I/O": lambda vm: f"{size(vm.network_received_bytes)} / {size(vm.network_sent_bytes)}",
    "BLOCK I/O": lambda vm: f"{size(vm.block_read_bytes)} / {size(vm.block_written_bytes)}",
    "PIDS": lambda vm: vm.pids,
}


@click.command()
@json_option
@click.argument("vm", shell_complete=complete_running_vms)
def top(as_json: bool, vm: str) -> None:
    """List the processes in a running VM.

    \b
    ign top web.1
    """
    processes = agent().get(f"/vms/{segment(vm)}/top", list[ProcessView])
    if as_json:
        print_json(processes)
    else:
        print_table(processes, _PROCESS_COLUMNS)


def _measure(client: Client, names: Sequence[str], show_all: bool) -> tuple[list[UsageView], list[str]]:
    """The figures, and what went wrong for the VMs that have none."""

    def measure(name: str) -> UsageView | IgniteError:
        try:
            return client.get(f"/vms/{segment(name)}/stats", UsageView)
        except IgniteError as error:
            return error

    labels = {name: name for name in names} or {
        vm.id: vm.name
        for vm in client.get(f"/vms?all={show_all:d}", list[VmView])
        if show_all or vm.state in ("running", "paused", "stopping")
    }
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        results = dict(zip(labels, threads.map(measure, labels), strict=True))
    return [result for result in results.values() if isinstance(result, UsageView)], [
        f"no figures for {labels[key]}: {result}"
        for key, result in results.items()
        if isinstance(result, IgniteError) and (names or not isinstance(result, NotFound))
    ]


@click.command()
@click.option("-a", "--all", "show_all", is_flag=True, help="Include the VMs that are not running.")
@click.option("--no-stream", is_flag=True, help="Measure once, and end.")
@json_option
@click.argument("vms", nargs=-1, shell_complete=complete_running_vms)
def stats(show_all: bool, no_stream: bool, as_json: bool, vms: tuple[str, ...]) -> None:
    """Show what VMs use, every second: CPU, memory, network, disks and processes.

    Without names, shows all the running VMs of the swarm. A stream of --json has one array on each line.

    \b
    ign stats
    ign stats --no-stream --json web.1 db
    """
    client = agent()
    while True:
        began = time.monotonic()
        figures, failures = _measure(client, vms, show_all)
        if as_json and no_stream:
            print_json(figures)
        elif as_json:
            print(msgspec.json.encode(figures).decode())
        elif figures or not failures:
            if sys.stdout.isatty() and not no_stream:
                print(end=_CLEAR_SCREEN)
            print_table(figures, _USAGE_COLUMNS)
        sys.stdout.flush()
        for failure in failures:
            complain(failure)
        if no_stream or (vms and not figures):
            raise click.exceptions.Exit(1 if vms and failures else 0)
        time.sleep(max(0, began + _ROUND_SECONDS - time.monotonic()))
