import signal

import click
import msgspec
from click.shell_completion import CompletionItem

from cli.client import Client, agent, error_of, segment
from cli.completion import complete_nodes, complete_running_vms, names_argument
from cli.groups import Group
from cli.options import MOVE_TIMEOUT, Parsed
from cli.output import (
    age,
    complain,
    for_each,
    json_option,
    print_json,
    print_listing,
    quiet_option,
    short_id,
    size,
)
from cli.progress import MAX_LINES, live_lines
from cli.syntax.quantities import parse_bandwidth, parse_duration
from swarm.api import Problem
from swarm.api.moves import MoveEnded, MoveEvent, MoveRequest, MoveView
from swarm.errors import Conflict, IgniteError
from swarm.records import MoveLimits
from swarm.teleport.progress import DiskCopy, Phase, Progress, Round

_EVENTS: msgspec.json.Decoder[MoveEvent] = msgspec.json.Decoder(MoveEvent)
_LIMITS = MoveLimits()
_PHASES = {
    "queued": "waiting for its turn",
    "offer": "the destination checks the VM and gets ready",
    "commit": "handing the VM over",
}


class _VmByDefault(Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        names_a_command = args and (args[0] in self.commands or args[0] in ctx.help_option_names)
        return super().parse_args(ctx, args if names_a_command or not args else ["vm", *args])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        vms = self.commands["vm"].params[0].shell_complete(ctx, incomplete)
        return [*vms, *super().shell_complete(ctx, incomplete)]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.commands["vm"].format_options(ctx, formatter)
        self.format_commands(ctx, formatter)


@click.group(cls=_VmByDefault, subcommand_metavar="VM [--to NODE] | COMMAND")
def migrate() -> None:
    """Move a running VM to another node. Its processes, address and connections carry on.

    The word `vm` is only needed before a VM that is named vm, ls or cancel.

    \b
    ign migrate web.1 --to n2
    """


def _line(event: Progress) -> dict[str, str]:
    match event:
        case Phase():
            return {event.phase: _PHASES[event.phase]} if event.phase in _PHASES else {}
        case DiskCopy():
            return {"disk": f"{size(event.copied_bytes)} of {size(event.total_bytes)}"}
        case Round():
            text = (
                f"{size(event.sent_bytes)} sent at {size(event.bytes_per_second)}/s, "
                f"{event.remaining_bytes // 4096} dirty pages left (+{event.dirty_pages_per_second}/s), "
                f"expected pause {event.expected_pause_ms:.0f} ms"
            )
            throttle = f", guest slowed by {event.throttle_percent}%" if event.throttle_percent else ""
            return {f"round {event.round}": text + throttle}


def _follow(client: Client, move: MoveView, *, quiet: bool) -> MoveView:
    lines: dict[str, str] = {}
    with (
        client.request("GET", f"/moves/{move.id}/progress", timeout=None) as response,
        live_lines(pipe_interval=1) as show,
    ):
        while not isinstance(event := response.json_line(_EVENTS), MoveEnded):
            if isinstance(event, Problem):
                raise error_of(event)
            if not quiet:
                lines = dict([*(lines | _line(event)).items()][-MAX_LINES:])
                show(lines)
    return event.move


def _summary(move: MoveView) -> str:
    text = f"Moved {move.vm} from {move.source} to {move.destination}"
    if move.bytes is None or move.total_ms is None or move.downtime_ms is None:
        return f"{text}."
    return (
        f"{text}: {size(move.bytes)} in {move.rounds} rounds and {move.total_ms / 1000:.1f} s, "
        f"paused for {move.downtime_ms:.0f} ms."
    )


def _cancel(client: Client, move: str) -> None:
    client.send("POST", f"/moves/{segment(move)}/cancel")


@migrate.command("vm")
@click.argument("vm", shell_complete=complete_running_vms)
@click.option(
    "--to",
    default="",
    metavar="NODE",
    shell_complete=complete_nodes,
    help="Where to. Without it, the scheduler chooses.",
)
@click.option(
    "--max-downtime",
    default=f"{_LIMITS.max_downtime_ms}ms",
    show_default=True,
    type=Parsed("TIME", lambda text: round(parse_duration(text, "ms") * 1000), is_usage=False),
    help="The longest that the last round may take. A guest that needs more is throttled.",
)
@click.option(
    "--bandwidth",
    default="0",
    type=Parsed("RATE", parse_bandwidth, is_usage=False),
    help="Such as 50m (bytes a second) or 100mbit.",
)
@click.option(
    "--timeout",
    default=f"{_LIMITS.timeout:g}s",
    show_default=True,
    type=MOVE_TIMEOUT,
    help="Give up after copying for this long, and leave the VM where it is.",
)
@click.option("-d", "--detach", is_flag=True, help="Print the move's id, and do not wait.")
@json_option
def move_vm(
    vm: str, to: str, max_downtime: int, bandwidth: int, timeout: float, detach: bool, as_json: bool
) -> None:
    """Move a running VM. Ctrl-C calls the move off, unless it has been committed.

    \b
    ign migrate vm db --to n2 --max-downtime 50ms
    """
    request = MoveRequest(vm=vm, to=to, max_downtime_ms=max_downtime, bandwidth=bandwidth, timeout=timeout)
    client, interrupts = agent(), {signal.SIGINT, signal.SIGTERM}
    # Held back until there is a move to cancel.
    signal.pthread_sigmask(signal.SIG_BLOCK, interrupts)
    move = client.post("/moves", request, MoveView)
    if detach:
        print_json(move) if as_json else print(move.id)
        return
    try:
        for number in interrupts:
            signal.signal(number, signal.default_int_handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, interrupts)
        move = _follow(client, move, quiet=as_json)
    except KeyboardInterrupt:
        try:
            _cancel(client, move.id)
            complain(f"the move was cancelled; {move.vm} stays on {move.source}")
        except IgniteError as error:
            complain(str(error))
        raise click.exceptions.Exit(128 + signal.SIGINT) from None
    if move.state != "done":
        raise Conflict(f"{move.vm} did not move: {move.reason}")
    print_json(move) if as_json else print(_summary(move))


@migrate.command("ls")
@quiet_option
@json_option
def list_moves(quiet: bool, as_json: bool) -> None:
    """List moves, newest first: those under way, and the last 1,000 that ended.

    \b
    ign migrate ls
    """
    print_listing(
        agent().get("/moves", list[MoveView]),
        as_json,
        quiet,
        {
            "ID": lambda move: short_id(move.id),
            "VM": lambda move: move.vm,
            "FROM": lambda move: move.source,
            "TO": lambda move: move.destination,
            "STATE": lambda move: move.state,
            "REQUESTED": lambda move: age(move.requested),
            "SENT": lambda move: None if move.bytes is None else size(move.bytes),
            "TIME": lambda move: None if move.total_ms is None else f"{move.total_ms / 1000:.1f} s",
            "PAUSE": lambda move: None if move.downtime_ms is None else f"{move.downtime_ms:.0f} ms",
            "REASON": lambda move: move.reason or ("" if move.cause == "request" else move.cause),
        },
    )


@migrate.command()
@names_argument("VM|MOVE", complete_running_vms)
def cancel(names: tuple[str, ...]) -> None:
    """Call moves off. Each VM carries on where it is.

    \b
    ign migrate cancel db
    """
    client = agent()
    for_each(names, lambda name: _cancel(client, name))
