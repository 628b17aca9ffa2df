import click

from cli.client import agent
from cli.streams import copy_logs


@click.command()
@click.option("-f", "--follow", is_flag=True, help="Keep showing output until the VM ends.")
@click.argument("vm")
def logs(follow: bool, vm: str) -> None:
    """Show a VM's output."""
    copy_logs(agent(), vm, follow=follow)
