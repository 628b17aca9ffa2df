import contextlib
import signal
from typing import Any

import click

from cli.client import Client, agent
from cli.main import NOT_RUN
from cli.options import STOP_AT_ARGUMENT, workload_options
from cli.streams import copy_logs
from swarm.api.vms import RunRequest, SignalRequest, VmView
from swarm.errors import IgniteError

_KILLED = 128 + signal.SIGKILL


def _forward_signals(client: Client, vm_id: str) -> None:
    def forward(number: int, _frame: object) -> None:
        with contextlib.suppress(IgniteError):
            client.send("POST", f"/vms/{vm_id}/signal", SignalRequest(signal=number))
        signal.signal(number, signal.SIG_DFL)  # a second one ends ign, and leaves the VM running

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, forward)


@click.command(context_settings=STOP_AT_ARGUMENT)
@click.option("-d", "--detach", is_flag=True, help="Print the VM's id once it runs, and leave it running.")
@click.option("--node", default="", help="Run on this node, and not where there is most room.")
@workload_options
def run(detach: bool, **request: Any) -> None:
    """Run an image in a new VM.

    Without -d, shows its output and exits with its exit code.

    \b
    ign run busybox echo hello
    ign run -d --name db --memory 2g -p 6379:6379 redis
    """
    try:
        client = agent()
        vm = client.post("/vms", RunRequest(**request), VmView, timeout=None)
        if detach:
            print(vm.id)
            return
        _forward_signals(client, vm.id)
        code = copy_logs(client, vm.id, follow=True)
    except IgniteError as error:
        error.exit_code = error.exit_code or NOT_RUN
        raise
    raise click.exceptions.Exit(_KILLED if code is None else code)
