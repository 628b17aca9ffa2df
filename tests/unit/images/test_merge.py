"""What layers add up to, as a flat map from each path to its content, its target or its mode."""

import posixpath
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.images import limits
from agent.images.layers import Layer, merge_layers, merged_files
from agent.images.tree import Kind
from swarm.errors import InvalidInput
from tests.unit.images.archives import (
    COMPRESSORS,
    digest,
    directory,
    entry,
    file,
    hard_link,
    opaque,
    symlink,
    tar,
    whiteout,
)

IMPLICIT = 0o755


def merge_with_links(*layers):
    """Also returns the groups of paths that share an inode."""
    with tempfile.TemporaryDirectory() as folder:
        stored = []
        for number, layer in enumerate(layers):
            data = layer if isinstance(layer, bytes) else tar(layer)
            stored.append(Layer(Path(folder, str(number)), digest(data)))
            stored[-1].path.write_bytes(COMPRESSORS["gzip"](data))
        flat, groups = {}, set()
        files = merged_files(merge_layers(stored), stored)
        assert next(files).paths == [b""]
        for paths, inode, content in files:
            value = {Kind.DIRECTORY: inode.mode, Kind.SYMLINK: inode.target.decode(errors="replace")}
            names = [path.decode(errors="replace") for path in paths]
            flat.update(dict.fromkeys(names, value.get(inode.kind, b"".join(content))))
            groups.add(frozenset(names))
        return flat, groups


def merge(*layers):
    return merge_with_links(*layers)[0]


USR_MERGED = [file("usr/lib/old", b"old"), symlink("lib", "usr/lib")]
USR = {"usr": IMPLICIT, "usr/lib": IMPLICIT}

SCENARIOS = {
    "a whiteout takes a whole directory": ([[file("a/b/c"), file("d")], [whiteout("a")]], {"d": b""}),
    "a whiteout spares its own layer": ([[file("a", b"1")], [file("a", b"2"), whiteout("a")]], {"a": b"2"}),
    "a whiteout of nothing makes nothing": ([[whiteout("a/b"), opaque("c"), whiteout("..")]], {}),
    "an opaque marker may come last": (
        [[directory("d", 0o700), file("d/old"), file("d/sub/old")], [file("d/sub/new"), opaque("d")]],
        {"d": 0o700, "d/sub": IMPLICIT, "d/sub/new": b""},
    ),
    "an implicit parent keeps its mode": (
        [[directory("tmp", 0o1777)], [file("tmp/a")]],
        {"tmp": 0o1777, "tmp/a": b""},
    ),
    "a hard link outlives its target": (
        [[file("a", b"1"), hard_link("b", "a"), hard_link("c", "./b")], [file("a", b"2"), whiteout("b")]],
        {"a": b"2", "c": b"1"},
    ),
    "entries go through a lower symlink": (
        [USR_MERGED, [file("lib/new", b"new"), hard_link("again", "lib/new"), whiteout("lib/old")]],
        {**USR, "lib": "usr/lib", "usr/lib/new": b"new", "again": b"new"},
    ),
    "a directory replaces a symlink": (
        [USR_MERGED, [directory("lib"), opaque("lib"), file("lib/new")]],
        {**USR, "usr/lib/old": b"old", "lib": 0o755, "lib/new": b""},
    ),
    "whiteouts do not follow a new symlink": (
        [[file("lib/a"), file("usr/lib/a")], [symlink("lib", "usr/lib"), whiteout("lib/a")]],
        {**USR, "usr/lib/a": b"", "lib": "usr/lib"},
    ),
    "nothing lies above the root": (
        [[symlink("up", "../../.."), symlink("d/top", "/"), file("up/a"), file("d/top/b"), file("../../c")]],
        {"up": "../../..", "d": IMPLICIT, "d/top": "/", "a": b"", "b": b"", "c": b""},
    ),
    "aufs leaves no trace": (
        [[directory(".wh..wh.plnk"), file(".wh..wh.plnk/1", b"1"), hard_link("a", ".wh..wh.plnk/1")]],
        {"a": b"1"},
    ),
    "a layer may be empty or lack its padding": ([b"", tar([]), tar([file("a", b"1")])[:513]], {"a": b"1"}),
}


@pytest.mark.parametrize(("layers", "expected"), SCENARIOS.values(), ids=SCENARIOS)
def test_scenario(layers, expected):
    assert merge(*layers) == expected


TWO_FILES = tar([file("a", b"1" * 2000), file("b")])
REFUSALS = {
    "not a file in the image": [hard_link("a", "/etc/passwd")],
    "hard link to 'd'": [directory("d"), hard_link("a", "d")],
    "loop of symlinks": [symlink("a", "b"), symlink("b", "a"), file("a/c")],
    "root is not a directory": [symlink(".", "/etc")],
    "longer than Linux allows": [file("x" * 256)],
    "4095 a path": [file("x/" * 2048 + "x")],
    "target that is empty": [symlink("a", "")],
    "NUL": [file("é\0")],
    "owner": [file("a", uid=2**32)],
    "device number": [entry("a", tarfile.CHRTYPE, devmajor=5000)],
    "unknown tar type": [entry("a", b"Z")],
    "extended attribute": [file("a", xattrs={"user.big": bytes(65537)})],
    "header exceeds": [file("x" * limits.TAR_HEADER_BYTES)],
    "layer 1 is truncated": TWO_FILES[:1024],
    "layer 1 is damaged": TWO_FILES[:2560] + b"?" + TWO_FILES[2561:],
    "layer 1 is not a tar file": b"text",
}


@pytest.mark.parametrize(("message", "layer"), REFUSALS.items(), ids=REFUSALS)
def test_refusal(message, layer):
    with pytest.raises(InvalidInput, match=message):
        merge(layer)


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [("ENTRIES", 3, "entries"), ("UNPACKED_BYTES", 15_000, "unpacks to more"), ("OWNERS", 2, "owners")],
)
def test_limits_count_all_layers_together(monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    assert merge([file("a/b", uid=1)])
    with pytest.raises(InvalidInput, match=message):
        merge([file("a/b", uid=1)], [file("c/d", uid=2)])


@pytest.mark.parametrize("tar_format", ["gnu", "posix"])
def test_sparse_files_are_filled_in_and_counted_in_full(tmp_path, monkeypatch, tar_format):
    with (tmp_path / "sparse").open("wb") as sparse:
        sparse.seek(1_000_000)
        sparse.write(b"end")
    layer = subprocess.check_output(["tar", "-cS", "-H", tar_format, "-C", tmp_path, "sparse"])
    assert len(layer) < 100_000
    assert merge(layer) == {"sparse": bytes(1_000_000) + b"end"}
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    with pytest.raises(InvalidInput, match="unpacks to more"):
        merge(layer)


class Model:
    """The specification read literally: a layer's whiteouts act first, then its entries in order."""

    def __init__(self):
        self.cells = {}  # each value is in a list of its own, which hard links share

    def remove(self, path, keep_top=False):
        self.cells = {
            name: cell
            for name, cell in self.cells.items()
            if not (name.startswith(path + "/") or (name == path and not keep_top))
        }

    def value(self, path):
        return self.cells.get(path, [None])[0]

    def follow(self, path):
        """Symlinks are all named "s" and lead to paths without one, so one hop is enough."""
        *parents, last = path.split("/")
        reached = ""
        for name in parents:
            step = posixpath.join(reached, name)
            if isinstance(target := self.value(step), str):
                step = posixpath.normpath(posixpath.join("/", reached, target)).lstrip("/")
            reached = step
        return posixpath.join(reached, last)

    def put(self, path, cell):
        parts = self.follow(path).split("/")
        *parents, path = ("/".join(parts[: end + 1]) for end in range(len(parts)))
        for parent in parents:
            if not isinstance(self.value(parent), int):
                self.cells[parent] = [IMPLICIT]
        if not (isinstance(cell[0], int) and isinstance(self.value(path), int)):
            self.remove(path)
        self.cells[path] = cell


plain_paths = st.lists(st.sampled_from("ab"), min_size=1, max_size=3).map("/".join)
any_paths = st.lists(st.sampled_from("abs"), min_size=1, max_size=3).map("/".join)
targets = st.tuples(st.sampled_from(["", "/", "../", "../../"]), plain_paths).map("".join)
additions = st.one_of(
    st.tuples(st.just(file), any_paths, st.binary(max_size=3)),
    st.tuples(st.just(directory), any_paths, st.sampled_from([0o700, 0o1777])),
    st.tuples(st.just(symlink), st.sampled_from(["s", "a/s", "b/s"]), targets),
    st.tuples(st.just(hard_link), any_paths, st.integers(0, 9)),
)
removals = st.tuples(st.sampled_from([whiteout, opaque]), plain_paths, st.integers(0, 8))


@settings(max_examples=300)
@given(st.lists(st.tuples(st.lists(removals, max_size=2), st.lists(additions, max_size=8)), max_size=4))
def test_the_merge_agrees_with_the_model(plans):
    model, layers = Model(), []
    for removed, added in plans:
        for make, path, _ in removed:
            model.remove(path, keep_top=make is opaque)
        layer = []
        for make, path, argument in added:
            cell = [argument]
            if make is hard_link:
                files = [name for name in model.cells if isinstance(model.value(name), bytes)]
                if not files:
                    continue
                argument = files[argument % len(files)]
                cell = model.cells[argument]
            model.put(path, cell)
            layer.append(make(path, argument))
        # Where a whiteout stands in its layer must not matter, unless it hides a symlink that is then used.
        through_symlink = any("s/" in path for _, path, _ in added)
        for make, path, position in removed:
            layer.insert(0 if through_symlink else position, make(path))
        layers.append(layer)

    flat, groups = merge_with_links(*layers)
    assert flat == {path: model.value(path) for path in model.cells}
    assert groups == {
        frozenset(path for path, cell in model.cells.items() if cell is shared)
        for shared in model.cells.values()
    }


VARIED = tar([file("é" * 60, b"1", xattrs={"user.a": b"b"}, mtime=1.5), symlink("s", "d"), file("s/f", b"2")])


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 3100), st.sampled_from(b"\0\x80\xff-/.0179 LSgx\n")), max_size=6))
def test_mangled_headers_merge_or_are_refused_in_one_line(changes):
    layer = bytearray(VARIED)
    for position, byte in changes:
        layer[position * 7 % 3584] = byte
    for start in (0, 1024, 2048, 2560):  # with good checksums, the changes reach the parser
        layer[start + 148 : start + 156] = b" " * 8
        layer[start + 148 : start + 155] = b"%06o\0" % sum(layer[start : start + 512])
    try:
        merged = merge(bytes(layer))
    except InvalidInput as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert not any({"", ".", ".."} & set(path.split("/")) for path in merged)
