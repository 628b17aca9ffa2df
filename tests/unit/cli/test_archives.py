"""The local side of `ign cp`, with tars that no honest guest would send."""

import contextlib
import gzip
import io
import os
import stat
import tarfile
from tarfile import CHRTYPE, DIRTYPE, LNKTYPE, REGTYPE, SYMTYPE

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.packing import pack, repack
from cli.unpacking import MAX_HEADER_BYTES, unpack
from swarm.api.streams import archive_name
from swarm.errors import IgniteError, InvalidInput


def entry(name, kind=REGTYPE, target="", mode=0o755):
    member = tarfile.TarInfo(name)
    member.type, member.linkname, member.mode = kind, target, mode
    content = b"guest" if kind == REGTYPE else b""
    member.size = len(content)
    return member.tobuf(tarfile.PAX_FORMAT) + content + bytes(-len(content) % 512)


def extract(entries, destination, name="top", keep_owners=False):
    unpack(iter([*entries, bytes(1024)]), name, str(destination), keep_owners=keep_owners)


def yard(directory):
    """A destination with a neighbour, and a function that describes all but the item's own place."""
    (directory / "into").mkdir()
    (directory / "into/sibling").write_text("mine")
    (directory / "outside").mkdir()
    (directory / "outside/victim").write_text("mine")

    def describe():
        paths = [directory / "into/sibling", directory / "outside", *(directory / "outside").iterdir()]
        names = {*directory.iterdir(), *(directory / "into").iterdir()} - {directory / "into/top"}
        return names, [(path, path.lstat()[:7], path.lstat().st_ctime_ns) for path in paths]

    return directory / "into", describe


TOP = entry("top", DIRTYPE)
DAMAGED_PAX = entry("top/" + "a" * 200).replace(b"214 path=", b"000 path=")
HOSTILE = {
    "another name": [entry("sibling")],
    "a second item": [TOP, entry("sibling")],
    "dots": [TOP, entry("top/../../outside/victim")],
    "through a link": [TOP, entry("top/a", SYMTYPE, "../../outside"), entry("top/a/victim")],
    "the item is the link": [entry("top", SYMTYPE, "../outside"), entry("top/victim")],
    "a directory over a link": [
        TOP,
        entry("top/a", SYMTYPE, "../../outside"),
        entry("top/a", DIRTYPE, mode=0),
    ],
    "a link over a directory": [TOP, entry("top/a", DIRTYPE), entry("top/a", SYMTYPE, "../../outside")],
    "a hard link out": [TOP, entry("top/a", LNKTYPE, "top/../sibling")],
    "a hard link by a link": [TOP, entry("top/a", SYMTYPE, ".."), entry("top/b", LNKTYPE, "top/a/sibling")],
    "a huge header": [entry("top/" + "a" * MAX_HEADER_BYTES)],
    "endless headers": [entry("top/" + "a" * 200)[:1024]] * 5000,
    "a damaged header": [TOP, b"x" * 512],
    "a damaged PAX record": [TOP, DAMAGED_PAX],
}


@pytest.mark.parametrize("entries", HOSTILE.values(), ids=HOSTILE)
def test_a_hostile_tar_is_refused_and_touches_nothing_else(tmp_path, entries):
    destination, describe = yard(tmp_path)
    before = describe()
    with pytest.raises(IgniteError):
        extract(entries, destination)
    assert describe() == before


names = st.sampled_from(["top", "top/a", "top/b", "top/a/b", "top/a/victim", "top/a/sibling", "top/.."])
targets = names | st.sampled_from(["..", "../sibling", "../outside", "../../outside", "../../outside/victim"])
kinds = st.sampled_from([REGTYPE, DIRTYPE, SYMTYPE, SYMTYPE, LNKTYPE, tarfile.FIFOTYPE])


@given(st.lists(st.builds(entry, names, kinds, targets), max_size=6), st.booleans())
def test_no_sequence_of_entries_reaches_outside(tmp_path_factory, entries, starts_well):
    destination, describe = yard(tmp_path_factory.mktemp("yard"))
    before = describe()
    with contextlib.suppress(IgniteError):
        extract([TOP] * starts_well + entries, destination)
    assert describe() == before


def test_a_file_replaces_a_link_and_is_not_written_through_it(tmp_path):
    destination, describe = yard(tmp_path)
    before = describe()
    extract([TOP, entry("top/a", SYMTYPE, "../sibling"), entry("top/a")], destination)
    assert ((destination / "top/a").read_text(), describe()) == ("guest", before)


def test_a_guest_cannot_plant_a_setuid_file_or_a_device(tmp_path, capsys):
    extract([TOP, entry("top/su", mode=0o6755), entry("top/disk", CHRTYPE)], tmp_path)
    assert [(p.name, stat.S_IMODE(p.stat().st_mode)) for p in (tmp_path / "top").iterdir()] == [("su", 0o755)]
    assert "top/disk is a device" in capsys.readouterr().err


def test_a_broken_transfer_leaves_the_old_file(tmp_path):
    (tmp_path / "top").write_text("mine")
    with pytest.raises(InvalidInput):
        unpack(iter([entry("top")[:514]]), "top", str(tmp_path), keep_owners=False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("source", "destination", "outcome"),
    [
        ("dir/file", "new", "new"),
        ("dir/file", "new/", "no directory"),
        ("dir/file", "old-file", "old-file"),
        ("dir/file", "old-dir", "old-dir/file"),
        ("dir/file", "missing/new", "no directory"),
        ("dir/file", "fifo", "nor a regular file"),
        ("dir", "new", "new/file"),
        ("dir/", "new/", "new/file"),
        ("dir", "old-file", "cannot copy a directory"),
        ("dir", "old-dir", "old-dir/dir/file"),
        ("dir/.", "old-dir", "old-dir/file"),
        ("dir/.", "new", "new/file"),
    ],
)
def test_dockers_rules_for_the_destination(tmp_path, source, destination, outcome):
    for directory in ("dir", "old-dir"):
        (tmp_path / directory).mkdir()
    (tmp_path / "dir/file").write_text("copied")
    (tmp_path / "old-file").write_text("old")
    os.mkfifo(tmp_path / "fifo")
    name = archive_name(source.encode()).decode()
    arguments = pack(f"{tmp_path}/{source}", name), name, f"{tmp_path}/{destination}"
    if " " in outcome:
        with pytest.raises(IgniteError, match=outcome):
            unpack(*arguments, keep_owners=False)
    else:
        unpack(*arguments, keep_owners=False)
        assert (tmp_path / outcome).read_text() == "copied"


def test_a_compressed_tar_is_sent_plain_and_a_damaged_one_is_refused():
    plain = TOP + entry("top/" + "long" * 50) + bytes(1024)
    assert b"".join(repack(io.BytesIO(gzip.compress(plain)))) == plain
    for damaged in (
        b"",
        b"text",
        plain[:600],
        TOP + b"x" * 512,
        TOP + DAMAGED_PAX,
        gzip.compress(plain)[:40],
    ):
        with pytest.raises(InvalidInput, match="not a whole tar"):
            list(repack(io.BytesIO(damaged)))
