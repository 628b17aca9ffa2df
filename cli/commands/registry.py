import sys

import click

from cli.client import agent
from cli.completion import complete_images
from cli.credentials import DockerConfig
from cli.output import complain, json_option, print_json
from cli.transfers import pull_image, push_image
from swarm.api.images import PLATFORM, Credentials, LoginRequest, Transferred
from swarm.errors import InvalidInput
from swarm.references import DEFAULT_REGISTRY, normalize_registry
from swarm.text import decode_text

_MAX_PASSWORD_BYTES = 1 << 16
_OUTCOMES = {
    "pulled": "Downloaded newer image for",
    "up_to_date": "Image is up to date for",
    "pushed": "Pushed",
}

_quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only the image's name.")
_server_argument = click.argument("server", default=DEFAULT_REGISTRY)


def _announce(result: Transferred, quiet: bool, as_json: bool) -> None:
    if as_json:
        print_json(result)
        return
    if not quiet:
        print(f"Digest: {result.digest}\nStatus: {_OUTCOMES[result.outcome]} {result.name}")
    print(result.name)


@click.command()
@click.option("--platform", default=PLATFORM, help=f"{PLATFORM}, or a variant such as {PLATFORM}/v3.")
@_quiet_option
@json_option
@click.argument("name")
def pull(platform: str, quiet: bool, as_json: bool, name: str) -> None:
    """Fetch an image from a registry, for the whole swarm.

    \b
    ign pull alpine:3.20
    ign pull registry.example.com/team/app:1.4
    """
    _announce(pull_image(agent(), name, quiet=quiet, platform=platform), quiet, as_json)


@click.command()
@_quiet_option
@json_option
@click.argument("name", shell_complete=complete_images)
def push(quiet: bool, as_json: bool, name: str) -> None:
    """Send an image to the registry that its name gives.

    \b
    ign tag app registry.example.com/team/app:1.4
    ign push registry.example.com/team/app:1.4
    """
    _announce(push_image(agent(), name, quiet=quiet), quiet, as_json)


@click.command()
@click.option("-u", "--username", default="", help="The account's name.")
@click.option("-p", "--password", default="", help="Other users can see this; prefer --password-stdin.")
@click.option("--password-stdin", is_flag=True, help="Read the password or token from standard input.")
@_server_argument
def login(username: str, password: str, password_stdin: bool, server: str) -> None:
    """Check credentials with a registry, and keep them where Docker does.

    \b
    ign login registry.example.com
    ign login -u ci --password-stdin registry.example.com < token.txt
    """
    registry, config = normalize_registry(server), DockerConfig()
    if password_stdin:
        if password or not username:
            raise click.UsageError("--password-stdin needs --username, and rules out --password")
        password = _read_password()
    elif not (username and password):
        if not sys.stdin.isatty():
            raise InvalidInput("there is no terminal to ask on; use --username with --password-stdin")
        username = username or click.prompt("Username", err=True)
        password = password or click.prompt("Password", hide_input=True, err=True)
    credentials = Credentials(username=username, password=password)
    agent().send("POST", "/registry/login", LoginRequest(registry=registry, credentials=credentials), None)
    config.store(registry, username, password)
    if not config.helper_for(registry):
        complain(f"warning: the password is stored unencrypted in {config.path}; a credsStore avoids that")
    print("Login Succeeded")


def _read_password() -> str:
    content = sys.stdin.buffer.read(_MAX_PASSWORD_BYTES + 1)
    if len(content) > _MAX_PASSWORD_BYTES:
        raise InvalidInput("the password is longer than 64 KiB; check what is piped in")
    if not (password := decode_text(content).rstrip("\n")):
        raise InvalidInput("the password is empty; check what is piped in")
    return password


@click.command()
@_server_argument
def logout(server: str) -> None:
    """Forget the credentials for a registry.

    \b
    ign logout registry.example.com
    """
    registry = normalize_registry(server)
    erased = DockerConfig().erase(registry)
    print(f"Removing login credentials for {registry}" if erased else f"Not logged in to {registry}")
