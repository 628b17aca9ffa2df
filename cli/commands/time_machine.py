"""Making a VM go on from a snapshot: its own, or another's."""

from typing import Any

import click

from cli.client import agent, segment
from cli.commands.snapshots import snapshot_path, vm_argument
from cli.completion import complete_nodes, complete_running_vms, complete_snapshots, names_argument
from cli.options import together
from cli.output import complain, for_each, json_option, print_json
from swarm.api import Request
from swarm.api.snapshots import RestoreRequest, ResumeRequest, TravelRequest, TravelView
from swarm.api.vms import VmView


def _warn(context: click.Context, _option: click.Parameter, given: bool) -> bool:
    if given and not context.resilient_parsing:
        complain(
            "WARNING: --allow-incompatible skips the check of the snapshot's format, VMM and CPU; "
            "the VM may crash, or corrupt its data without a sign"
        )
    return given


_choices = together(
    click.option("--disk-only", is_flag=True, help="Boot from the snapshot's disk, which works anywhere."),
    click.option(
        "--allow-incompatible",
        is_flag=True,
        callback=_warn,
        help="Restore the memory even on another VMM or CPU. Damage is still refused.",
    ),
)
_new_vm = together(
    click.option("--name", default="", help="The new VM's name."),
    click.option("--node", default="", shell_complete=complete_nodes, help="Run it on this node."),
    _choices,
    json_option,
)
_snapshot_argument = click.argument("snapshot", shell_complete=complete_snapshots)


@click.command("time-travel")
@click.option("--to", required=True, shell_complete=complete_snapshots, help="snap:N, a label or an id.")
@click.option(
    "--volumes", is_flag=True, help="Take its volumes back too. Without, a VM that has some reboots."
)
@_choices
@json_option
@vm_argument
def time_travel(as_json: bool, vm: str, **request: Any) -> None:
    """Put a VM back to a snapshot, processes and all. The present is saved first.

    \b
    ign time-travel db --to snap:3
    ign time-travel db --to before-upgrade --volumes
    """
    trip = agent().post(f"/vms/{segment(vm)}/time-travel", TravelRequest(**request), TravelView, None)
    if as_json:
        print_json(trip)
        return
    print(f"{trip.to.vm} is at snap:{trip.to.number}; its present was saved as snap:{trip.undo.number}")
    if trip.rebooted and not request["disk_only"]:
        why = "its volumes stay in the present" if trip.to.memory else "the snapshot holds no memory"
        complain(f"note: it has booted afresh from the snapshot's disk, since {why}")


def _run_from(path: str, as_json: bool, request: RestoreRequest) -> None:
    vm = agent().post(f"{path}/restore", request, VmView, None)
    if as_json:
        print_json(vm)
    else:
        print(vm.id)


@click.command()
@_new_vm
@vm_argument
@_snapshot_argument
def branch(as_json: bool, vm: str, snapshot: str, **request: Any) -> None:
    """Run a copy of a VM from one of its snapshots, with an address, a host name and volumes of its own.

    \b
    ign branch db snap:3 --name db-test
    """
    _run_from(snapshot_path(snapshot, vm), as_json, RestoreRequest(**request))


@click.command()
@_new_vm
@_snapshot_argument
def restore(as_json: bool, snapshot: str, **request: Any) -> None:
    """Run a new VM from a snapshot, named by its id or label, or as VM@snap:N.

    \b
    ign restore 4f2a9c0d11b7 --name db
    """
    _run_from(snapshot_path(snapshot), as_json, RestoreRequest(**request))


@click.command()
@names_argument("VM", complete_running_vms)
def hibernate(names: tuple[str, ...]) -> None:
    """Save VMs to disk and free their memory and CPU. They keep their addresses.

    \b
    ign hibernate db
    """
    client = agent()
    for_each(names, lambda vm: client.send("POST", f"/vms/{segment(vm)}/hibernate", Request(), None))


@click.command()
@_choices
@names_argument("VM", complete_running_vms)
def resume(names: tuple[str, ...], **choices: bool) -> None:
    """Let hibernated VMs carry on.

    \b
    ign resume db
    """
    client = agent()
    for_each(
        names, lambda vm: client.send("POST", f"/vms/{segment(vm)}/resume", ResumeRequest(**choices), None)
    )
