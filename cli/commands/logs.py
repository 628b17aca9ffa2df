import re
from urllib.parse import urlencode

import click

from cli.client import agent, segment
from cli.completion import complete_vms
from cli.options import Parsed, together
from cli.streams import copy_output
from cli.syntax.moments import parse_moment
from swarm.errors import InvalidInput


def _parse_tail(text: str) -> int | None:
    if not re.fullmatch(r"all|-?[0-9]{1,18}", text):
        raise InvalidInput("write a number of lines, or all")
    return None if text == "all" or int(text) < 0 else int(text)


# Times are parsed to the microsecond. Both ends take in the line whose time, as -t prints it, is given.
_SINCE = Parsed("TIME", lambda text: f"{parse_moment(text):.6f}")
_UNTIL = Parsed("TIME", lambda text: f"{parse_moment(text):.6f}999")

# Their names are those of the API's parameters.
log_options = together(
    click.option("-f", "--follow", is_flag=True, help="Keep showing new output."),
    click.option("-n", "--tail", type=Parsed("N", _parse_tail), help="Start with the last N lines."),
    click.option("--since", type=_SINCE, help="From a date, or from a time ago such as 42m."),
    click.option("--until", type=_UNTIL, help="Up to a date, or up to a time ago."),
    click.option("-t", "--timestamps", is_flag=True, help="Start each line with its time."),
)


def show_log(owner: str, query: dict[str, object]) -> None:
    given = urlencode({name: value for name, value in query.items() if value is not None})
    with agent().request("GET", f"{owner}/logs?{given}", timeout=None) as response:
        copy_output(response)


@click.command()
@log_options
@click.argument("vm", shell_complete=complete_vms)
def logs(vm: str, **query: object) -> None:
    """Show a VM's output.

    \b
    ign logs -f --tail 20 web.1
    ign logs -t --since 10m db
    """
    show_log(f"/vms/{segment(vm)}", query)
