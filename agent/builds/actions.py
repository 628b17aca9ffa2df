"""What a step does to the files, with every variable filled in. Its key in the cache is made of this."""

import msgspec


class Run(msgspec.Struct, frozen=True, tag=True):
    command: tuple[str, ...]
    env: tuple[str, ...]
    user: str
    workdir: str


class Copy(msgspec.Struct, frozen=True, tag=True):
    sources: tuple[str, ...]
    destination: str  # absolute; it ends in a slash if it must be a directory
    owner: str = ""
    mode: int | None = None
    unpacks: bool = False


class MakeDirectory(msgspec.Struct, frozen=True, tag=True):
    path: str
    owner: str


Action = Run | Copy | MakeDirectory
