"""Builds that need no VM, through `ign` and a real agent's image parts."""

import io
import json
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from agent.builds import cache
from agent.builds.actions import Copy
from agent.builds.copying import Draft, fingerprint
from agent.builds.files import Files
from agent.images.assembly import NewLayer
from agent.images.oci import Descriptor
from swarm.errors import InvalidInput
from tests.unit.builds.projects import base_archive, write_project
from tests.unit.images.archives import directory, file, hard_link, symlink, tar


def files_in(node, name):
    rootfs = node.blobs.path(node.stored(name).image.rootfs.digest)
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["sqfs2tar", rootfs]))) as archive:
        return {each.name: archive.extractfile(each).read() for each in archive if each.isreg()}


async def test_steps_are_cached_by_content_until_a_prune(node, tmp_path):
    text = "FROM scratch AS a\nCOPY one two /\nFROM scratch\nCOPY --from=a /one /\nCOPY three /"
    context = write_project(tmp_path / "context", text, {"one": "1", "two": "2", "three": "3"})

    async def build(*flags):
        done = await node.attempt("build", "-t", "app", *flags, context)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode().strip(), done.stderr.count(b"Using cache")

    first, _ = await build()
    assert first == node.stored("app").image.id
    os.utime(context / "three", (5, 5))
    assert await build() == (first, 3)
    (context / "two").write_text("changed")
    assert await build() == (first, 2)
    (context / "three").write_text("4")
    assert (await build())[1] == 2
    assert files_in(node, "app") == {"one": b"1", "three": b"4"}
    assert (await build("--no-cache"))[1] == 0

    await node.ign("image", "prune", "-af")
    await node.collect()
    assert node.files()
    await node.ign("builder", "prune")
    await node.collect()
    assert node.files() == []


@pytest.mark.long
async def test_settings_alone_need_no_conversion_and_give_what_one_would(node, tmp_path):
    await node.ign("load", stdin=base_archive())
    text = "FROM base\r\nENV A=\\\r\nü\r\nVM_VCPUS 2\r\n".encode("utf-16")
    context = write_project(tmp_path / "context", "not this one", {"Ignitefile": text})
    await node.ign("build", "-t", "app", "--label", "a=b", context)
    image = node.stored("app").image
    assert (image.config.env[-1], image.config.labels) == ("A=ü", {"a": "b", "ignite.vm.vcpus": "2"})
    await node.ign("save", "-o", tmp_path / "app.tar", "app")
    await node.ign("rmi", "app")
    await node.ign("load", "-i", tmp_path / "app.tar")
    assert node.stored("app").image == image


@pytest.mark.long
async def test_nothing_outside_the_context_is_read_and_a_failure_leaves_no_image(node, tmp_path):
    (tmp_path / "outside").write_text("private")
    links = {"up": Path("../outside"), "absolute": tmp_path / "outside", "loop": Path("loop")}
    for source in ("../outside", *links):
        context = write_project(tmp_path / "context", f"FROM scratch\nCOPY {source} /", links)
        done = await node.attempt("build", "-q", "-t", "app", context)
        assert done.returncode == 1
        assert done.stderr.decode().splitlines()[-1].startswith(f"ign: {context}/Dockerfile:2: COPY: ")
    assert json.loads(await node.ign("images", "--json")) == []
    assert "no stage 'x'" in await node.refusal("build", "--target", "x", context)
    assert "no Dockerfile" in await node.refusal("build", tmp_path)


def tree(tmp_path, *entries):
    path = tmp_path / os.urandom(4).hex()
    path.write_bytes(tar(entries))
    return Files.in_archive(path, "the context", needs_end_marker=True)


def copied(tmp_path, base, source, action):
    draft = Draft(tree(tmp_path, *base), action.owner, tmp_path)
    draft.copy(tree(tmp_path, *source), action, True)
    return {tuple(each.paths): b"".join(each.content) for each in draft.files()}


def test_an_archive_stays_below_its_destination(tmp_path):
    archive = tar([file("../../up", b"1"), symlink("out", "/"), file("out/through", b"2")])
    result = copied(tmp_path, [], [file("a.tar", archive)], Copy(("a.tar",), "/to", unpacks=True))
    assert result == {(b"to",): b"", (b"to/out",): b"", (b"to/up",): b"1", (b"to/through",): b"2"}


def test_a_file_may_be_copied_twice_and_directories_merge_through_symlinks(tmp_path):
    base = [directory("usr/lib"), symlink("lib", "usr/lib")]
    source = [file("root/lib/a", b"a"), hard_link("root/b", "root/lib/a"), symlink("c", "root/b")]
    assert copied(tmp_path, base, source, Copy(("root", "c"), "/")) == {
        (b"usr",): b"",
        (b"usr/lib",): b"",
        (b"b", b"usr/lib/a"): b"a",
        (b"c",): b"a",
    }


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (Copy(("a", "d/a"), "/new"), "end the destination with '/'"),
        (Copy(("a",), "/file/"), "'/file' is not a directory"),
        (Copy(("a",), "/"), "'/a' is a directory"),
        (Copy(("a",), "/.wh.file"), "marks a deletion"),
        (Copy(("a",), "/x", owner="nobody"), "/etc/passwd has no 'nobody'"),
        (Copy(("cut.tar",), "/", unpacks=True), "'cut.tar' is truncated"),
    ],
)
def test_impossible_copies_are_refused(tmp_path, action, reason):
    source = [file("a"), file("d/a"), file("cut.tar", tar([file("x", bytes(9000))])[:2048])]
    with pytest.raises(InvalidInput, match=reason):
        copied(tmp_path, [file("file"), directory("a")], source, action)


def test_root_owns_files_in_an_image_that_has_no_accounts(tmp_path):
    assert [tree(tmp_path).owner(text) for text in ("root", "root:root", "7:root")] == [
        (0, 0),
        (0, 0),
        (7, 0),
    ]


def test_a_fingerprint_follows_all_that_is_copied_but_times(tmp_path):
    def of(*entries):
        return fingerprint(tree(tmp_path, *entries), Copy(("d",), "/"), True)

    assert of(file("d/a", b"1")) == of(file("other"), file("d/a", b"1", mtime=9, uid=9))
    variants = [file("d/a", b"1"), file("d/a", b"2"), file("d/b", b"1"), file("d/a", b"1", mode=0o755)]
    assert len({of(each) for each in variants}) == len(variants)


async def test_the_cache_is_bounded_outlives_the_agent_and_survives_damage(store, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 20)
    steps = cache.StepCache(tmp_path / "cache.json", store)
    for key in "abc":
        blob = await store.add_document(key.encode() * 10)
        await steps.put([key], cache.Result(NewLayer(Descriptor.of("layer", blob), key), "then"))
        assert await steps.get("a")
    steps = cache.StepCache(tmp_path / "cache.json", store)
    assert [key for key in "abc" if await steps.get(key)] == ["a", "c"]
    store.path(blob.digest).unlink()
    assert await steps.get("c") is None
    (tmp_path / "cache.json").write_text("{")
    assert await cache.StepCache(tmp_path / "cache.json", store).digests() == set()
