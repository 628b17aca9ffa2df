"""Names for shell completion. Without an agent there are none, and no complaint."""

import contextlib
import io
from collections.abc import Callable

import click
import msgspec

from cli.client import Client
from swarm.api import DEFAULT_SOCKET
from swarm.errors import IgniteError

Completer = Callable[[click.Context, click.Parameter, str], list[str]]

ANSWER_SECONDS = 1


class _Named(msgspec.Struct):
    name: str | None


def completer(*routes: str) -> Completer:
    def complete(context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
        names: set[str] = set()
        try:
            client = Client(context.find_root().params.get("host") or DEFAULT_SOCKET)
            for route in routes:
                with (
                    contextlib.redirect_stderr(io.StringIO()),  # a warning would land in the line being typed
                    client.request("GET", route, timeout=ANSWER_SECONDS) as response,
                ):
                    names.update(record.name for record in response.json(list[_Named]) if record.name)
        except IgniteError:
            return []
        return sorted(name for name in names if name.startswith(start))

    return complete


complete_vms = completer("/vms?all=1")
complete_running_vms = completer("/vms")
complete_services = completer("/services")
complete_nodes = completer("/nodes")
complete_images = completer("/images")
complete_networks = completer("/networks")
complete_volumes = completer("/volumes")
complete_secrets = completer("/secrets")
complete_snapshots = completer("/snapshots")
complete_configs = completer("/configs")


def names_argument(kind: str, complete: Completer) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.argument("names", nargs=-1, required=True, metavar=f"{kind}...", shell_complete=complete)
