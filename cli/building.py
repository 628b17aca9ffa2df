"""A build from the user's side: the files, the base images with the user's credentials, and the output."""

import itertools
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import msgspec

from cli.client import Client, Response
from cli.ignoring import Ignored, context_names
from cli.packing import in_large_parts, pack_listed
from cli.pulling import obtain_image
from cli.streams import frames
from swarm.api.builds import MAX_DOCKERFILE_BYTES, BuildMachine, BuildNeeds, BuildRequest, Recipe
from swarm.errors import IgniteError, InvalidInput
from swarm.text import decode_text

FILE_NAMES = ("Ignitefile", "Dockerfile", "dockerfile")
_KEPT_OUTPUT_BYTES = 16 << 10


def build_image(
    client: Client,
    *,
    context: Path,
    dockerfile: Path | None = None,
    inline: str | None = None,
    tags: Sequence[str],
    build_args: Mapping[str, str],
    target: str = "",
    labels: Mapping[str, str] = {},
    no_cache: bool = False,
    quiet: bool = False,
    pull: bool = False,
    machine: BuildMachine | None = None,
) -> str:
    """Returns the image's id. `inline` is a Dockerfile's text, in place of a file."""
    if not context.is_dir():
        raise InvalidInput(f"the context {context} is not a directory; name a local one, such as '.'")
    ignore_files = [context / ".dockerignore"]
    if inline is None:
        dockerfile = dockerfile or _find_dockerfile(context)
        inline = _read_file(dockerfile)
        ignore_files.insert(0, dockerfile.with_name(f"{dockerfile.name}.dockerignore"))
    ignored = next(
        (Ignored(_read_file(path), str(path)) for path in ignore_files if path.exists()), Ignored()
    )
    file_name = str(dockerfile or "Dockerfile").encode(errors="replace").decode()
    recipe = Recipe(dockerfile=inline, file_name=file_name, build_args=dict(build_args), target=target)
    request = BuildRequest(
        recipe=recipe,
        tags=tuple(tags),
        labels=dict(labels),
        no_cache=no_cache,
        machine=machine or BuildMachine(),
    )
    needs = client.post("/builds/needs", recipe, BuildNeeds)
    for name in needs.images:
        obtain_image(client, name, "always" if pull else "missing", quiet=quiet)
    tar = pack_listed(str(context), context_names(context, ignored) if needs.context else ())
    body = in_large_parts(itertools.chain([msgspec.json.encode(request), b"\n"], tar))
    with client.request("POST", "/builds", body, timeout=None) as response:
        return _follow(response, quiet)


def _find_dockerfile(context: Path) -> Path:
    for name in FILE_NAMES:
        if (context / name).exists():
            return context / name
    raise InvalidInput(f"{context} has no Ignitefile and no Dockerfile; write one, or name it with -f")


def read_text(file: BinaryIO, name: str) -> str:
    content = file.read(MAX_DOCKERFILE_BYTES + 1)
    if len(content) > MAX_DOCKERFILE_BYTES:
        raise InvalidInput(f"{name} is larger than 1 MiB; check that it is the right file")
    try:
        return decode_text(content)
    except InvalidInput as error:
        raise InvalidInput(f"{name}: {error}") from None


def _read_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return read_text(file, str(path))
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}; check the file's name") from None


def _show(output: bytes) -> None:
    sys.stderr.flush()
    sys.stderr.buffer.write(output)
    sys.stderr.buffer.flush()


def _follow(response: Response, quiet: bool) -> str:
    """A quiet build that fails shows its last output after all."""
    image_id = unshown = b""
    try:
        for stream, data in frames(response):
            if stream == 1:
                image_id += data
            elif quiet:
                unshown = (unshown + data)[-_KEPT_OUTPUT_BYTES:]
            else:
                _show(data)
    except IgniteError:
        _show(unshown)
        raise
    return image_id.decode()
