"""`ign secret` and `ign config`, which have the same commands."""

import sys
from pathlib import Path

import click

from cli.client import agent, segment
from cli.commands.inspect import pretty_option, print_records
from cli.completion import Completer, complete_configs, complete_secrets, names_argument
from cli.filters import COMMON, Filter, filter_option
from cli.groups import Group
from cli.options import labels_option
from cli.output import age, for_each, json_option, listing_options, print_listing, shown_id
from swarm.api.files import FileRequest, FileView
from swarm.errors import InvalidInput
from swarm.validation import MAX_FILE_BYTES


def _read(kind: str, file: str) -> bytes:
    try:
        with sys.stdin.buffer if file == "-" else Path(file).open("rb") as source:
            data = source.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        # Not named, since what stands in the file's place is often the secret itself.
        raise InvalidInput(
            f"cannot read the file: {error.strerror}; name one, or - for standard input"
        ) from None
    if not 0 < len(data) <= MAX_FILE_BYTES:
        problem = "is too large" if data else "is empty"
        raise InvalidInput(f"the input {problem}; a {kind} holds from 1 byte to {MAX_FILE_BYTES >> 10} KiB")
    return data


def _commands(kind: str, summary: str, example: str, complete: Completer) -> Group:
    group, route, names = Group(kind, help=summary), f"/{kind}s", names_argument(kind.upper(), complete)

    def described(text: str, arguments: str) -> str:
        return f"{text}\n\n\b\nign {kind} {arguments}"

    @group.command(
        help=described(f"Create a {kind} from the exact bytes of a file.", f"create {example} FILE")
    )
    @labels_option("-l", "--label")
    @click.argument("name")
    @click.argument("file", metavar="FILE|-", type=click.Path(readable=False))
    def create(labels: dict[str, str], name: str, file: str) -> None:
        print(agent().post(route, FileRequest(name=name, data=_read(kind, file), labels=labels), FileView).id)

    @group.command("ls", help=described(f"List the {kind}s.", "ls"))
    @filter_option(COMMON)
    @listing_options
    def list_files(matches: Filter, quiet: bool, as_json: bool) -> None:
        print_listing(
            list(filter(matches, agent().get(route, list[FileView]))),
            as_json,
            quiet,
            {
                "ID": lambda file: shown_id(file.id),
                "NAME": lambda file: file.name,
                "CREATED": lambda file: age(file.created),
                "USED BY": lambda file: ", ".join(file.used_by),
            },
        )

    @group.command(help=described(f"Show {kind}s, as a JSON array.", f"inspect {example}"))
    @pretty_option
    @json_option
    @names
    def inspect(pretty: bool, as_json: bool, names: tuple[str, ...]) -> None:
        print_records(names, [kind], pretty=pretty and not as_json)

    @group.command("rm", help=described(f"Remove {kind}s that nothing uses.", f"rm {example}"))
    @names
    def remove(names: tuple[str, ...]) -> None:
        client = agent()
        for_each(names, lambda name: client.send("DELETE", f"{route}/{segment(name)}"))

    return group


secret = _commands(
    "secret", "Manage secrets: encrypted files that only their VMs can read.", "password", complete_secrets
)
config = _commands(
    "config", "Manage configs: files that the swarm hands to VMs.", "nginx.conf", complete_configs
)
