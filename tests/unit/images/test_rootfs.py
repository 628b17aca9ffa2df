"""What reaches the squashfs, as unsquashfs sees it."""

import os
import re
import subprocess
import tarfile

import pytest

from agent.images.layers import MergedFile
from agent.images.load import load_archive
from agent.images.squashfs import write_squashfs
from agent.images.tree import Inode, Kind
from tests.unit.images.archives import (
    SampleImage,
    chunked,
    directory,
    entry,
    file,
    hard_link,
    oci_archive,
    symlink,
    tar,
    whiteout,
)

LISTING_LINE = re.compile(r"(\S{10}) (\d+/\d+) +(\d+(?:, *\d+)?) (\S+) \S+ /?(.*?)(?: -> (.*))?")


@pytest.fixture
def convert(store):
    async def convert(*layers):
        (loaded,) = await load_archive(store, chunked(oci_archive(SampleImage(layers))))
        return store.path(loaded.image.rootfs.digest)

    return convert


def listing(rootfs):
    """Each path's mode, owner and date, and its target or device number if it has one."""
    output = subprocess.check_output(["unsquashfs", "-lln", "-UTC", "-d", "", rootfs])
    found = {}
    for line in os.fsdecode(output).splitlines():
        mode, owner, size, date, path, target = LISTING_LINE.fullmatch(line).groups()
        detail = size.replace(" ", "") if "," in size else target
        found[path] = " ".join(filter(None, [mode, owner, date, detail]))
    return found


def unpack(rootfs, destination):
    subprocess.run(["unsquashfs", "-q", "-n", "-user-xattrs", "-d", destination, rootfs], check=True)
    return destination


async def test_owners_modes_times_and_special_files_survive(convert):
    rootfs = await convert(
        [
            directory("./", 0o750, uid=5, gid=6, mtime=86400),
            directory("tmp", 0o1777),
            file("implicit/su", b"x", mode=0o6755, uid=70, gid=3_000_000_000, uname="root", mtime=1e9 + 0.5),
            file("ancient", mode=0, mtime=-5),
            entry("null", tarfile.CHRTYPE, mode=0o666, devmajor=1, devminor=3),
            entry("disk", tarfile.BLKTYPE, mode=0o660, devmajor=259, devminor=70),
            entry("pipe", tarfile.FIFOTYPE),
            symlink("link", "/tmp", uid=7),
        ]
    )
    assert listing(rootfs) == {
        "": "drwxr-x--- 5/6 1970-01-02",
        "tmp": "drwxrwxrwt 0/0 1970-01-01",
        "implicit": "drwxr-xr-x 0/0 1970-01-01",
        "implicit/su": "-rwsr-sr-x 70/3000000000 2001-09-09",
        "ancient": "---------- 0/0 1970-01-01",
        "null": "crw-rw-rw- 0/0 1970-01-01 1,3",
        "disk": "brw-rw---- 0/0 1970-01-01 259,70",
        "pipe": "prw-r--r-- 0/0 1970-01-01",
        "link": "lrwxrwxrwx 7/0 1970-01-01 /tmp",
    }


async def test_an_image_without_layers_has_an_empty_root(convert):
    assert listing(await convert()) == {"": "drwxr-xr-x 0/0 1970-01-01"}


@pytest.mark.parametrize("last_target", range(56, 104, 3))
def test_the_root_is_found_across_a_boundary_of_the_inode_table(tmp_path, last_target):
    # Symlink inodes take 24 bytes and their target, so the directories' inodes end up near 8 KiB.
    files = [MergedFile([b""], Inode(Kind.DIRECTORY, 0o711, uid=9))]
    for name, length in {b"a": 4000, b"b": 4000, b"c": last_target}.items():
        files.append(MergedFile([name], Inode(Kind.SYMLINK, 0o777, target=b"t" * length)))
    write_squashfs(tmp_path / "rootfs", files)
    found = listing(tmp_path / "rootfs")
    assert (found[""], sorted(found)) == ("drwx--x--x 9/0 1970-01-01", ["", "a", "b", "c"])


@pytest.mark.parametrize("tar_format", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
async def test_long_and_non_utf8_names_survive(convert, tmp_path, tar_format):
    names = ["x" * 100, "y" * 101, "/".join(["z" * 255] * 8), "caf\udce9", "naïve *\n\\", "-comp"]
    targets = [prefix + "t" * length for prefix in ("/", "../", "./") for length in (5, 99, 100, 600)]
    layer = [
        *(file(name, os.fsencode(name)) for name in names),
        *(hard_link(f"hard{number}", name) for number, name in enumerate(names)),
        *(symlink(f"soft{number}", target) for number, target in enumerate(targets)),
    ]
    root = unpack(await convert(tar(layer, tar_format)), tmp_path / "root")
    for number, name in enumerate(names):
        assert (root / name).read_bytes() == os.fsencode(name)
        assert (root / name).samefile(root / f"hard{number}")
    assert [os.readlink(root / f"soft{number}") for number in range(len(targets))] == targets  # noqa: PTH115


async def test_hard_links_stay_together_when_their_target_goes(convert, tmp_path):
    content = bytes(range(251)) * 3000
    rootfs = await convert(
        [file("a", content), hard_link("b", "a"), symlink("s", "a"), hard_link("t", "s"), file("e")],
        [hard_link("c", "a"), whiteout("a"), hard_link("f", "e")],
    )
    root = unpack(rootfs, tmp_path / "root")
    assert sorted(path.name for path in root.iterdir()) == ["b", "c", "e", "f", "s", "t"]
    assert (root / "c").read_bytes() == content
    for one, other in ("bc", "ef", "st"):
        assert (root / one).lstat().st_ino == (root / other).lstat().st_ino


async def test_extended_attributes_survive(convert, tmp_path):
    kept = {"user.binary": b"\0\xff\n=", "user.empty": b"", **{f"user.{n}": b"v" * n for n in range(72, 80)}}
    dropped = {"system.posix_acl_access": b"\2", "trusted.overlay.opaque": b"y"}
    layer = [directory("d", xattrs=kept | dropped), file("d/" + "f" * 200, b"x", xattrs=kept), file("plain")]
    root = unpack(await convert(layer), tmp_path / "root")
    for path, expected in {"d": kept, "d/" + "f" * 200: kept, "plain": {}}.items():
        found = {name: os.getxattr(root / path, name) for name in os.listxattr(root / path)}
        assert {name: value for name, value in found.items() if name != "security.selinux"} == expected


async def test_file_capabilities_are_stored_and_overlay_markers_are_not(convert):
    # Only root could unpack these. LZ4 leaves text that occurs once as it is.
    xattrs = {"security.capability": b"KEPT-0123456789", "trusted.overlay.redirect": b"DROPPED"}
    stored = (await convert([file("ping", b"x", xattrs=xattrs)])).read_bytes()
    assert b"KEPT-0123456789" in stored and b"DROPPED" not in stored


async def test_no_entry_reaches_the_host(convert, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "precious").write_text("intact")
    rootfs = await convert(
        [symlink("out", str(outside)), file("out/planted"), file(f"{'../' * 20}{outside}/climbed")],
        [whiteout("out/precious"), file(f"{outside}/precious", b"overwritten")],
    )
    assert {path.name: path.read_text() for path in outside.iterdir()} == {"precious": "intact"}
    assert {f"{outside}/{name}"[1:] for name in ("planted", "climbed", "precious")} < set(listing(rootfs))
