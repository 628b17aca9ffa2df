import click
import msgspec

from cli.client import agent, error_of, segment
from cli.output import json_option, print_json, size
from cli.progress import live_lines
from swarm.api import MigrateRequest, Problem
from swarm.teleport.progress import DiskCopy, Moved, Phase, Progress, Round

_EVENTS: msgspec.json.Decoder[Progress | Moved | Problem] = msgspec.json.Decoder(Progress | Moved | Problem)
_PHASES = {"offer": "the destination checks the VM and gets ready", "commit": "handing the VM over"}


def _line(event: Progress) -> dict[str, str]:
    match event:
        case Phase():
            return {event.phase: _PHASES[event.phase]} if event.phase in _PHASES else {}
        case DiskCopy():
            return {"disk": f"{size(event.copied_bytes)} of {size(event.total_bytes)}"}
        case Round():
            return {
                f"round {event.round}": f"{size(event.sent_bytes)} sent, {size(event.remaining_bytes)} left, "
                f"{size(event.bytes_per_second)}/s, {event.dirty_pages_per_second} pages dirtied a second, "
                f"expected pause {event.expected_pause_ms:.0f} ms"
            }


@click.command()
@click.argument("words", nargs=-1, required=True, metavar="VM")
@click.option("--to", required=True, metavar="NODE", help="The node to move it to.")
@json_option
def migrate(words: tuple[str, ...], to: str, as_json: bool) -> None:
    """Move a running VM to another node. Its processes, address and connections carry on.

    Ctrl-C calls the move off, unless it has been committed.

    \b
    ign migrate web.1 --to n2
    """
    if words[:-1] not in ((), ("vm",)):
        raise click.UsageError("name one VM")
    path = f"/vms/{segment(words[-1])}/migrate"
    lines: dict[str, str] = {}
    with agent().request("POST", path, MigrateRequest(to=to), timeout=None) as response, live_lines(pipe_interval=1) as show:
        while not isinstance(event := response.json_line(_EVENTS), Moved):
            if isinstance(event, Problem):
                raise error_of(event)
            if not as_json:
                lines |= _line(event)
                show(lines)
    if as_json:
        print_json(msgspec.structs.asdict(event))
    else:
        print(
            f"Moved {event.vm} from {event.source} to {event.destination}: {size(event.bytes)} "
            f"in {event.rounds} rounds and {event.total_ms / 1000:.1f} s, paused for {event.downtime_ms:.0f} ms."
        )
