from collections.abc import Iterator
from urllib.parse import urlencode

import click
import msgspec

from cli.client import Response, agent, error_of
from cli.filters import Filter, Test, field_is, filter_option
from cli.options import Parsed
from cli.output import printable, short_id
from cli.syntax.moments import parse_moment
from swarm.api import Problem
from swarm.api.cluster import Event

_MOMENT = Parsed("TIME", parse_moment)


def _concerns(kind: str) -> Test:
    def test(event: Event, wanted: str) -> bool:
        is_subject = event.type == kind and (event.name == wanted or event.id.startswith(wanted))
        return is_subject or {"node": event.node, "service": event.service}.get(kind) == wanted

    return test


_KINDS = ("node", "service", "vm", "network", "volume", "secret", "config", "image", "snapshot")
_FILTERS: dict[str, Test] = {
    "type": lambda event, wanted: event.type == ("vm" if wanted == "container" else wanted),
    "event": field_is("action"),
    **{kind: _concerns(kind) for kind in _KINDS},
    "container": _concerns("vm"),
}


def _describe(event: Event) -> str:
    details = {"name": event.name, "node": event.node, "service": event.service}
    attributes = ", ".join(f"{key}={value}" for key, value in details.items() if value)
    line = f"{event.time} {event.type} {event.action} {short_id(event.id)} ({attributes})"
    return printable(f"{line}: {event.reason}" if event.reason else line)


def _events(response: Response) -> Iterator[Event]:
    for record in response.json_lines(msgspec.json.Decoder(dict[str, object])):
        if record.get("event") == "error":
            raise error_of(msgspec.convert(record, Problem))
        yield msgspec.convert(record, Event)


@click.command()
@click.option("--since", type=_MOMENT, help="Begin in the past: 10m, a date and time, or a Unix time.")
@click.option("--until", type=_MOMENT, help="End at this time; 0s is now.")
@filter_option(_FILTERS)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per line.")
def events(since: float | None, until: float | None, matches: Filter, as_json: bool) -> None:
    """Show what the swarm does, and why, as it happens.

    \b
    ign events --filter service=web
    ign events --since 1h --until 0s --json
    """
    span = {key: f"{time:f}" for key, time in (("since", since), ("until", until)) if time is not None}
    with agent().request("GET", f"/events?{urlencode(span)}", timeout=None) as response:
        for event in filter(matches, _events(response)):
            print(msgspec.json.encode(event).decode() if as_json else _describe(event), flush=True)
