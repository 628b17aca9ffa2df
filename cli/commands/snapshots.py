"""Taking snapshots, looking at them, and carrying them to another swarm."""

import re
import sys
from collections import defaultdict
from pathlib import Path

import click

from cli.client import agent, segment
from cli.completion import complete_snapshots, complete_vms
from cli.groups import Group
from cli.local_files import download, upload
from cli.output import (
    age,
    for_each,
    json_option,
    listing_options,
    print_json,
    print_listing,
    printable,
    shown_id,
    size,
)
from swarm.api.snapshots import KEY_HEADER, FileChange, SnapshotKey, SnapshotRequest, SnapshotView
from swarm.errors import InvalidInput, NotFound
from swarm.host.files import write_atomically
from swarm.text import decode_text

_NOTES = {"schedule": "automatic", "time-travel": "before time travel", "hibernation": "hibernation"}

vm_argument = click.argument("vm", shell_complete=complete_vms)


def snapshot_path(name: str, vm: str = "") -> str:
    return f"/snapshots/{segment(f'{vm}@{name}' if vm and '@' not in name else name)}"


class _TakesAVm(Group):
    """`ign snapshot VM` is short for `ign snapshot create VM`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_short = args and args[0] not in ctx.help_option_names and not self.get_command(ctx, args[0])
        return super().parse_args(ctx, ["create", *args] if is_short else args)


@click.group(cls=_TakesAVm)
def snapshot() -> None:
    """Take and manage snapshots. `ign snapshot VM` takes one."""


@snapshot.command()
@click.option("-l", "--label", default="", help="A name for it, to use in place of snap:N.")
@json_option
@vm_argument
def create(label: str, as_json: bool, vm: str) -> None:
    """Save a VM's memory and disks at one instant, while it keeps running. `create` may be left out.

    \b
    ign snapshot db --label before-upgrade
    """
    taken = agent().post(f"/vms/{segment(vm)}/snapshots", SnapshotRequest(label=label), SnapshotView, None)
    if as_json:
        print_json(taken)
    else:
        print(f"snap:{taken.number}")


def _notes(view: SnapshotView) -> str:
    notes = (
        view.current and "current",
        _NOTES.get(view.cause),
        not view.memory and "disk only",
        view.node is None and "lost with its node",
    )
    return ", ".join(note for note in notes if note)


_COLUMNS = {
    "ID": lambda view: shown_id(view.id),
    "SIZE": lambda view: size(view.size),
    "CREATED": lambda view: age(view.created),
    "LABEL": lambda view: view.label,
    "NOTES": _notes,
}


@snapshot.command("ls")
@listing_options
def list_snapshots(quiet: bool, as_json: bool) -> None:
    """List the snapshots of all VMs, and those that were imported.

    \b
    ign snapshot ls
    """
    columns = {"NAME": lambda view: view.name, "NODE": lambda view: view.node, **_COLUMNS}
    print_listing(agent().get("/snapshots", list[SnapshotView]), as_json, quiet, columns)


def _names_a_vm(word: str) -> bool:
    try:
        agent().send("GET", f"/vms/{segment(word)}")
    except NotFound:
        return False
    return True


@snapshot.command("rm")
@click.argument(
    "names", nargs=-1, required=True, metavar="[VM] SNAPSHOT...", shell_complete=complete_snapshots
)
def remove(names: tuple[str, ...]) -> None:
    """Remove snapshots. Their descendants stay whole.

    \b
    ign snapshot rm db snap:2 snap:3
    ign snapshot rm 4f2a9c0d11b7
    """
    client, vm = agent(), names[0] if len(names) > 1 and _names_a_vm(names[0]) else ""
    for_each(names[bool(vm) :], lambda name: client.send("DELETE", snapshot_path(name, vm)))


def _as_tree(views: list[SnapshotView]) -> dict[str, str]:
    """By id, in the order of the lines, how each is drawn. The newest child stays in its column."""
    known, children = {view.id for view in views}, defaultdict(list)
    for view in views:
        children[view.parent if view.parent in known else None].append(view)
    lines, pending = {}, [(view, "", "") for view in reversed(children[None])]
    while pending:
        view, own, below = pending.pop()
        lines[view.id] = f"{own}snap:{view.number}"
        forks = children[view.id][:-1]
        pending += [(newest, below, below) for newest in children[view.id][-1:]]
        pending += [(fork, f"{below}|- ", f"{below}|  ") for fork in reversed(forks)]
    return lines


@click.command()
@listing_options
@vm_argument
def history(quiet: bool, as_json: bool, vm: str) -> None:
    """Show a VM's snapshots as a tree. Each follows its parent; a line that was left is indented.

    \b
    ign history db
    """
    views = agent().get(f"/vms/{segment(vm)}/snapshots", list[SnapshotView])
    tree, by_id = _as_tree(views), {view.id: view for view in views}
    rows = views if as_json else [by_id[key] for key in tree]
    print_listing(rows, as_json, quiet, {"SNAPSHOT": lambda view: tree[view.id], **_COLUMNS})


@click.command()
@json_option
@vm_argument
@click.argument("earlier", metavar="SNAPSHOT", shell_complete=complete_snapshots)
@click.argument("later", metavar="SNAPSHOT", shell_complete=complete_snapshots)
def diff(as_json: bool, vm: str, earlier: str, later: str) -> None:
    """List the files that were added (A), changed (C) or deleted (D) between two snapshots.

    \b
    ign diff db snap:1 snap:4
    """
    path = f"{snapshot_path(earlier, vm)}/diff{snapshot_path(later, vm).removeprefix('/snapshots')}"
    with agent().request("GET", path, timeout=None) as response:
        changes = response.json(list[FileChange])
    if as_json:
        print_json(changes)
        return
    for change in changes:
        print(change.kind[0].upper(), printable(change.path))


@click.command()
@click.option(
    "-o", "--output", "path", type=Path, metavar="FILE", help="Write this, and not standard output."
)
@click.option("--key-file", type=Path, metavar="FILE", help="Write the key to its secrets here.")
@click.argument("names", nargs=-1, required=True, metavar="[VM] SNAPSHOT", shell_complete=complete_snapshots)
def export(path: Path | None, key_file: Path | None, names: tuple[str, ...]) -> None:
    """Write a snapshot as an archive, with its image, configs and secrets, for `ign import`.

    \b
    ign export db snap:3 -o db.snapshot
    """
    if len(names) > 2:
        raise click.UsageError("an archive holds one snapshot")
    if path is None and sys.stdout.isatty():
        raise InvalidInput("an archive is not for the terminal; use -o FILE")
    client = agent()
    view = client.get(snapshot_path(*reversed(names)), SnapshotView)
    if view.encrypted:
        if key_file is None:
            raise InvalidInput(f"{view.name} holds secrets, which stay encrypted; --key-file saves their key")
        if path and path.resolve() == key_file.resolve():
            raise InvalidInput("the archive would overwrite its key; give --key-file a file of its own")
        save_key(key_file, client.get(f"/snapshots/{view.id}/key", SnapshotKey).key)
    with client.request("GET", f"/snapshots/{view.id}/export", timeout=None) as response:
        download(response, path)


@click.command("import")
@click.option("-i", "--input", "path", type=Path, metavar="FILE", help="Read this, and not standard input.")
@click.option("--key-file", type=Path, metavar="FILE", help="The key that was exported with it.")
@json_option
@click.argument("file", required=False, type=Path)
def import_snapshot(path: Path | None, key_file: Path | None, as_json: bool, file: Path | None) -> None:
    """Take in a snapshot that `ign export` wrote, and print its id for `ign restore`.

    \b
    ign import db.snapshot
    """
    if path and file:
        raise click.UsageError("name one archive")
    headers = {KEY_HEADER: _read_key(key_file)} if key_file else {}
    with (
        upload(path or (None if file == Path("-") else file)) as parts,
        agent().request("POST", "/snapshots/import", parts, timeout=None, headers=headers) as response,
    ):
        view = response.json(SnapshotView)
    if as_json:
        print_json(view)
    else:
        print(view.id)


def save_key(path: Path, key: str) -> None:
    """What the file holds may be the only key to an earlier archive."""
    if path.is_file():
        with path.open("rb") as file:
            if decode_text(file.read(1024)).strip() not in ("", key):
                raise InvalidInput(f"{path} holds something else, and is not overwritten; name another file")
    write_atomically(path.resolve(), f"{key}\n".encode())


def _read_key(path: Path) -> str:
    with path.open("rb") as file:
        key = decode_text(file.read(1024)).strip()
    if not re.fullmatch(r"IGNITEKEY-1-[0-9a-f]{64}", key, re.IGNORECASE):
        raise InvalidInput(f"{path} holds no key; `ign export --key-file` wrote one")
    return key
