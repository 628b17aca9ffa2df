"""Saving, naming, removing and mending images on one node."""

import asyncio
import json
import os
import subprocess

import pytest
from msgspec.structs import replace

from agent.backup import gather_blobs
from agent.images import housekeeping
from agent.images.catalogue import Catalogue
from agent.images.commit import record_commit
from swarm.api.images import CommitRequest
from swarm.commands.images import AddImage, RemoveImage
from swarm.errors import InvalidInput, Unavailable
from swarm.images import ImageConfig
from swarm.specs import HealthCheck, Workload
from swarm.tasks import first_of
from tests.unit.images.archives import (
    SampleImage,
    chunked,
    digest,
    directory,
    file,
    hard_link,
    legacy_archive,
    oci_archive,
    symlink,
    tar,
    whiteout,
)
from tests.unit.images.registries import skopeo

BASE = [
    directory(".", 0o750),
    directory("etc"),
    file("etc/gone", b"x"),
    file("etc/" + "long" * 50, b"long", mode=0o4755, uid=7, gid=8, mtime=1000, xattrs={"user.a": b"\xff\0"}),
    hard_link("again", "etc/" + "long" * 50),
    file("caf\udce9", b"latin"),
    symlink("link", "/" + "far/" * 40),
]
RUN = {"Cmd": ["app"], "Env": ["A=1"], "Labels": {"a": "b"}}
APP = SampleImage([BASE, [whiteout("etc/gone")]], names=("app:1", "app:2"), run=RUN)
TOOL = SampleImage([BASE, [file("tool", b"tool")]], names=("tool:latest",))


async def load(node, *images):
    return await node.images.catalogue.load(chunked(oci_archive(*images)))


async def forget(node, name):
    target = node.stored(name).image.digest
    names = tuple(name for name, named in node.store.state.tags.items() if named == target)
    await node.store.write(RemoveImage(digest=target, names=names))


def damage(node, blob):
    path = node.blobs.path(blob.digest)
    path.chmod(0o644)
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    os.utime(path, (1, 1))


def unpack_with_umoci(archive, tag):
    layout, bundle = archive.with_name("layout"), archive.with_name("bundle")
    layout.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", layout], check=True)
    subprocess.run(["umoci", "unpack", "--rootless", "--image", f"{layout}:{tag}", bundle], check=True)
    return bundle / "rootfs"


@pytest.mark.parametrize("build", [oci_archive, legacy_archive])
async def test_a_saved_image_loads_as_the_same_image(node, tmp_path, build):
    await node.images.catalogue.load(chunked(build(APP, TOOL)))
    before, saved = (node.store.state.tags.copy(), node.files()), tmp_path / "saved.tar"
    await node.ign("save", "-o", saved, "app", "tool")

    assert (unpack_with_umoci(saved, "1") / "again").read_text() == "long"
    for source in (f"oci-archive:{saved}:2", f"docker-archive:{saved}:app:2"):
        assert skopeo("inspect", "--config", "--raw", source) == APP.config
    assert "Deleted: " + digest(APP.config) in await node.ign("image", "prune", "-af")
    await node.collect()
    assert node.files() == []
    await node.ign("image", "load", "-i", saved)
    assert (node.store.state.tags.copy(), node.files()) == before


async def test_an_image_whose_layers_are_lost_is_saved_from_its_squashfs(node, tmp_path):
    await load(node, APP)
    image = node.stored("app:1").image
    for each in set(node.files()) - {image.digest, image.rootfs.digest}:
        node.blobs.path(each).unlink()
    await node.ign("save", "-o", tmp_path / "saved.tar", "app:1")
    assert (unpack_with_umoci(tmp_path / "saved.tar", "1") / "again").read_text() == "long"
    (loaded,) = await node.images.catalogue.load(chunked((tmp_path / "saved.tar").read_bytes()))
    assert (loaded.image.rootfs, loaded.image.config, loaded.names) == (
        image.rootfs,
        image.config,
        ("app:1",),
    )


async def test_names_come_and_go_as_in_docker(node, tmp_path):
    await load(node, APP)
    await node.ign("tag", digest(APP.config)[7:19], "other")
    (details,) = json.loads(await node.ign("image", "inspect", "other"))
    assert (details["repo_tags"], details["config"]["labels"]) == (
        ["app:1", "app:2", "other:latest"],
        {"a": "b"},
    )
    assert "digest cannot be given" in await node.refusal("tag", "other", f"x@{digest(b'')}")
    assert "no such image" in await node.refusal("save", "-o", tmp_path / "none.tar", "app:3")
    assert not (tmp_path / "none.tar").exists()
    assert "--force" in await node.refusal("image", "prune")
    done = await node.attempt("image", "rm", "app:1", "app:3", "app:2", "other")
    assert done.returncode == 1 and done.stdout.decode().splitlines() == [
        *(f"Untagged: {name}" for name in details["repo_tags"]),
        f"Deleted: {details['id']}",
    ]


async def test_a_known_image_is_not_converted_again_but_its_settings_are_read_again(
    node, monkeypatch, tmp_path
):
    (first,) = await load(node, APP)
    await node.store.write(AddImage(image=replace(first.image, config=ImageConfig()), names=(), origin="n1"))
    (tmp_path / "sqfstar").symlink_to("/bin/false")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert await node.images.catalogue.load(chunked(legacy_archive(APP))) == [first]
    assert node.stored("app:1").image == first.image


async def test_health_check_ports_shell_and_small_labels_reach_the_state(node):
    run = {
        "Healthcheck": {
            "Test": ["CMD-SHELL", "true"],
            "Interval": 1_500_000_000,
            "Retries": 2,
            "Timeout": -1,
        },
        "ExposedPorts": {"80": {}, "53/udp": None, "junk": {}},
        "Shell": ["/bin/bash", "-c"],
        "Labels": {"small": "1", "document": "x" * 300_000, "empty": None},
    }
    (loaded,) = await load(node, SampleImage([], run=run))
    assert loaded.image.config == ImageConfig(
        healthcheck=HealthCheck(test=("CMD-SHELL", "true"), interval=1.5, retries=2),
        exposed_ports=("53/udp", "80/tcp"),
        shell=("/bin/bash", "-c"),
        labels={"empty": "", "small": "1"},
    )


async def test_only_the_blobs_that_no_image_needs_are_freed(node):
    await load(node, TOOL)
    tools = node.files()
    await load(node, APP)
    both, app = node.files(), node.stored("app:1").image
    await forget(node, "app:1")

    node.write_identity(cluster_id="another")
    with pytest.raises(Unavailable, match="changing swarms"):
        await node.collect()
    node.write_identity(unannounced_images=(AddImage(image=app, names=(), origin=""),))
    await node.collect()
    node.write_identity()
    (set_aside := node.directory / "set-aside/disk").mkdir(parents=True)
    await node.collect()
    assert node.files() == both

    set_aside.rmdir()
    await node.collect()
    assert node.files() == tools


async def test_a_sweep_during_a_load_takes_nothing_of_it(node, monkeypatch):
    add = Catalogue.add

    async def sweep_first(self, image, names):
        await node.collect()
        await add(self, image, names)

    monkeypatch.setattr(Catalogue, "add", sweep_first)
    await load(node, APP)
    assert len(node.files()) == 6


async def test_a_damaged_image_is_made_again_from_its_layers(node, monkeypatch):
    await load(node, APP)
    stored, fetcher = node.stored("app:1"), node.images.fetcher
    intact = (path := await fetcher.ensure(stored)).read_bytes()
    damage(node, stored.image.rootfs)
    assert (await fetcher.ensure(stored)).read_bytes() == intact

    async def until_mended():
        while not (path.exists() and path.read_bytes() == intact):  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    damage(node, stored.image.rootfs)
    await asyncio.wait_for(first_of(until_mended(), housekeeping.scrub(node.store, node.blobs, fetcher)), 60)

    for blob in await gather_blobs(node.store.state.tables(), fetcher):
        damage(node, blob)
    with pytest.raises(Unavailable, match="intact copy"):
        await fetcher.ensure(stored)
    await load(node, APP)
    assert (await fetcher.ensure(stored)).read_bytes() == intact


async def test_a_backup_gathers_the_original_layers_too(node):
    await load(node, APP, TOOL)
    blobs = await gather_blobs(node.store.state.tables(), node.images.fetcher)
    assert sorted(blob.digest for blob in blobs) == node.files()


async def test_an_image_is_derived_from_a_base_a_layer_and_settings(node, tmp_path):
    await load(node, APP)
    workload = Workload(image="app:1", entrypoint=("init",), env=("B=2",), user="0:0", workdir="/srv")
    request = CommitRequest(message="why", changes=("ENV A=$A$B",))

    def derive(layer):
        return node.images.catalogue.derive(
            node.stored("app:1"),
            [chunked(layer)],
            lambda config: record_commit(config, workload, request),
            ("new:1",),
        )

    with pytest.raises(InvalidInput, match="layer 3 is not a tar file"):
        await derive(b"garbage" * 100)
    image = await derive(tar([whiteout("link"), file("new", b"new")]))
    assert image.config == ImageConfig(("init",), (), ("A=12", "B=2"), "/srv", "0:0", labels={"a": "b"})

    await forget(node, "app:1")
    await node.collect()
    await node.ign("save", "-o", tmp_path / "saved.tar", "new:1")
    names = {path.name for path in unpack_with_umoci(tmp_path / "saved.tar", "1").iterdir()}
    assert names == {"etc", "again", "caf\udce9", "new"}
    history = json.loads(await node.blobs.document(image.id))["history"]
    assert [entry.get("comment") for entry in history] == [None, None, "why"]
