"""Stays with a VM until its command ends."""

import contextlib
import signal

from cli.client import Client
from cli.streams import attach
from swarm.api.vms import SignalRequest, VmView
from swarm.errors import IgniteError


def exit_code_of(reported: int | None) -> int:
    """A VM that was powered off or lost reports none."""
    return 128 + signal.SIGKILL if reported is None else reported


def _forward_signals(client: Client, vm_id: str) -> None:
    def forward(number: int, _frame: object) -> None:
        with contextlib.suppress(IgniteError):
            client.send("POST", f"/vms/{vm_id}/signal", SignalRequest(signal=number))
        signal.signal(number, signal.SIG_DFL)  # a second one ends ign, and leaves the VM running

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, forward)


def stay_with(client: Client, vm: VmView, *, stdin: bool, from_start: bool = True) -> int:
    _forward_signals(client, vm.id)
    return exit_code_of(attach(client, vm.id, stdin=stdin, tty=vm.tty, from_start=from_start))
