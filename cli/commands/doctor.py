import click

from cli.client import agent
from cli.local_agent import examine_this_machine
from cli.output import json_option, print_json, print_table
from swarm.api.cluster import Check, Info
from swarm.errors import Unavailable


def _checks() -> list[Check]:
    client = agent()
    try:
        info = client.get("/info", Info)
    except Unavailable as error:
        return [Check.from_error("agent", "warning", error), *examine_this_machine()]
    running = Check(
        "agent", "ok", f"{info.name}, release {info.version}, {'in a swarm' if info.swarm else 'alone'}"
    )
    return [running, *client.get("/doctor", list[Check])]


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Check that this node can run VMs and join a swarm. Works without an agent too.

    \b
    ign doctor
    """
    checks = _checks()
    if as_json:
        print_json(checks)
    else:
        print_table(
            checks,
            {
                "CHECK": lambda check: check.name,
                "STATUS": lambda check: check.status,
                "DETAIL": lambda check: check.detail,
                "REMEDY": lambda check: check.remedy,
            },
        )
    if any(check.status == "failed" for check in checks):
        raise click.exceptions.Exit(1)
