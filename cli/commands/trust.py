import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click
from nacl.signing import SigningKey

from cli.client import agent, segment
from cli.completion import complete_images
from cli.groups import Group
from cli.output import json_option, print_json
from swarm import signing
from swarm.api.images import ImageDetails, SignRequest, Verified, VerifyRequest
from swarm.errors import Conflict, InvalidInput
from swarm.text import decode_text

T = TypeVar("T")
_MAX_KEY_BYTES = 4096
_DEFAULT = "By default IGN_SIGNING_KEY, or ~/.config/ignite/signing.key."


def _default_key() -> Path:
    home = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return Path(os.environ.get("IGN_SIGNING_KEY") or home / "ignite/signing.key")


def _public_beside(private: Path) -> Path:
    return Path(f"{private}.pub")


def _read_key(path: Path, parse: Callable[[str], T]) -> T:
    try:
        with path.open("rb") as file:
            return parse(decode_text(file.read(_MAX_KEY_BYTES)).strip())
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}; `ign trust keygen` makes a key") from None
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None


def _checked_public(text: str) -> str:
    signing.parse_public_key(text)
    return text


def _create(path: Path, text: str, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        try:
            print(text, file=file, flush=True)
            os.fsync(file.fileno())
        except OSError:
            path.unlink()
            raise


@click.group(cls=Group)
def trust() -> None:
    """Sign images, and check their signatures."""


@trust.command()
@click.option("-o", "--output", "path", type=Path, metavar="FILE", help=_DEFAULT)
def keygen(path: Path | None) -> None:
    """Make a private key in FILE and its public key in FILE.pub, and print the public one.

    \b
    ign trust keygen
    ign trust keygen -o release.key
    """
    path, key = path or _default_key(), SigningKey.generate()
    if taken := next(filter(os.path.lexists, (path, _public_beside(path))), None):
        raise Conflict(f"{taken} exists, and a key is never overwritten; name another file with -o")
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _create(path, signing.private_text(key), 0o600)
    try:
        _create(_public_beside(path), signing.public_text(key), 0o644)
    except OSError:
        path.unlink()
        raise
    click.echo(f"The private key is in {path}. Add this public key to security.trusted_keys:", err=True)
    print(signing.public_text(key))


@trust.command()
@click.option("-k", "--key", "path", type=Path, metavar="FILE", help=_DEFAULT)
@click.argument("image", shell_complete=complete_images)
def sign(path: Path | None, image: str) -> None:
    """Sign an image. The signature goes wherever the image goes, and the key stays here.

    \b
    ign trust sign app:1.4
    """
    key, client = _read_key(path or _default_key(), signing.parse_private_key), agent()
    details = client.get(f"/images/{segment(image)}", ImageDetails)
    signature = signing.sign(key, details.id, details.rootfs)
    client.send("POST", "/images/sign", SignRequest(image=image, signature=signature))
    print(f"Signed {details.id} with {signature.key}")


@trust.command()
@click.option(
    "-k",
    "--key",
    "given",
    multiple=True,
    metavar="KEY",
    help="A public key or its file. By default your own, and those that the node trusts.",
)
@json_option
@click.argument("image", shell_complete=complete_images)
def verify(given: tuple[str, ...], as_json: bool, image: str) -> None:
    """Check that an image's files and settings are the ones that were signed.

    \b
    ign trust verify --key release.key.pub app:1.4
    """
    own = [str(path) for path in [_public_beside(_default_key())] if path.exists()]
    keys = tuple(
        _checked_public(text)
        if text.startswith((signing.PUBLIC_PREFIX, signing.PRIVATE_PREFIX))
        else _read_key(Path(text), _checked_public)
        for text in given or own
    )
    request = VerifyRequest(image=image, keys=keys, trusted_keys_too=not given)
    verified = agent().post("/images/verify", request, Verified, timeout=None)
    if as_json:
        print_json(verified)
    else:
        print(f"Verified {verified.id}, signed by {', '.join(verified.keys)}")
