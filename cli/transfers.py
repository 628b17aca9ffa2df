"""Pulls and pushes: the request with the user's credentials, and its progress on standard error."""

import sys

import msgspec

from cli.client import Client, error_of
from cli.credentials import DockerConfig
from cli.output import printable, size
from cli.progress import live_lines
from swarm.api import Problem
from swarm.api.images import PLATFORM, Credentials, PullRequest, PushRequest, Step, TransferEvent, Transferred
from swarm.references import locate, normalize_reference, normalize_registry

_BAR_WIDTH = 30
_EVENT: msgspec.json.Decoder[TransferEvent] = msgspec.json.Decoder(TransferEvent)


def pull_image(
    client: Client, name: str, *, quiet: bool, platform: str = PLATFORM, preface: str = ""
) -> Transferred:
    """`preface` waits for the registry's first answer, so that a name that leads nowhere costs one line."""
    request = PullRequest(name=name, credentials=_credentials_for(name), platform=platform)
    return _transfer(client, "/images/pull", request, quiet, preface)


def push_image(client: Client, name: str, *, quiet: bool) -> Transferred:
    return _transfer(
        client, "/images/push", PushRequest(name=name, credentials=_credentials_for(name)), quiet
    )


def _credentials_for(name: str) -> Credentials:
    return DockerConfig().find(normalize_registry(locate(normalize_reference(name)).registry))


def _transfer(
    client: Client, route: str, request: PushRequest, quiet: bool, preface: str = ""
) -> Transferred:
    with client.request("POST", route, request, timeout=None) as response:
        if preface and not quiet:
            print(printable(preface), file=sys.stderr)
        lines: dict[str, str] = {}
        with live_lines() as show:
            while isinstance(event := response.json_line(_EVENT), Step):
                lines[event.subject] = _describe(event)
                if not quiet:
                    show(lines)
    if isinstance(event, Problem):
        raise error_of(event)
    return event


def _describe(step: Step) -> str:
    if not (step.total and sys.stderr.isatty()):
        return step.status
    bar = ("=" * (_BAR_WIDTH * step.done // step.total) + ">")[:_BAR_WIDTH]
    return f"{step.status} [{bar:<{_BAR_WIDTH}}] {size(step.done)} / {size(step.total)}"
