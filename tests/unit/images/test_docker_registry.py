"""`ign` against Debian's docker-registry, with skopeo as the other party."""

import asyncio
import json
import logging

import pytest

from agent.config import RegistryConfig
from swarm.errors import HostError
from tests.unit.images.archives import SampleImage, digest, file, oci_archive
from tests.unit.images.node import running_node
from tests.unit.images.registries import (
    PASSWORD,
    REFRESH_TOKEN,
    USER,
    TokenServer,
    docker_registry,
    http_server,
    password_auth,
    skopeo,
)

IMAGE = SampleImage([[file("a", b"one")], [file("b", b"two")]], run={"Cmd": ["app"]})
LOGIN = ("login", "-u", USER, "--password-stdin")


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    with docker_registry(tmp_path_factory.mktemp("open") / "registry") as registry:
        yield registry


@pytest.fixture
async def node(tmp_path, registry):
    async with running_node(tmp_path / "node", {registry.host: RegistryConfig(plain_http=True)}) as node:
        yield node


def publish(tmp_path, name, *flags, compression="gzip"):
    (tmp_path / "image.tar").write_bytes(oci_archive(IMAGE, compression=compression))
    skopeo("copy", "--dest-tls-verify=false", *flags, f"oci-archive:{tmp_path}/image.tar", f"docker://{name}")
    return manifest_of(name)


def manifest_of(name):
    return skopeo("inspect", "--raw", "--tls-verify=false", f"docker://{name}")


@pytest.mark.parametrize(("form", "compression"), [("v2s2", "gzip"), ("oci", "zstd")])
async def test_an_image_is_pulled_once_and_pushed_unchanged(node, registry, tmp_path, form, compression):
    name, copy = f"{registry.host}/{form}:1", f"{registry.host}/copy-{form}:latest"
    manifest = publish(tmp_path, name, "--format", form, compression=compression)
    assert compression in json.loads(manifest)["layers"][0]["mediaType"]

    done = await node.attempt("pull", name)
    assert (
        done.stdout.decode()
        == f"Digest: {digest(manifest)}\nStatus: Downloaded newer image for {name}\n{name}\n"
    )
    assert done.stderr.count(b"Download complete") == 2
    assert node.stored(f"{registry.host}/{form}@{digest(manifest)}").image.id == digest(IMAGE.config)

    before = len(registry.requests())
    assert "Image is up to date" in await node.ign("pull", name)
    assert [line for line in registry.requests()[before:] if "/blobs/" in line] == []

    await node.ign("tag", name, copy)
    assert await node.ign("push", "-q", copy) == f"{copy}\n"
    assert manifest_of(copy) == manifest
    assert [image["name"] for image in json.loads(await node.ign("images", "--json"))] == [copy, name]

    if form == "v2s2":
        await node.ign("save", "-o", tmp_path / "saved.tar", name)
        assert skopeo("inspect", "--config", "--raw", f"oci-archive:{tmp_path}/saved.tar:1") == IMAGE.config


async def test_an_image_that_the_swarm_has_lost_comes_from_its_registry_again(node, registry, tmp_path):
    publish(tmp_path, name := f"{registry.host}/lost:1")
    await node.ign("pull", name)
    files = node.files()
    for each in files:
        node.blobs.path(each).unlink()
    await node.images.fetcher.ensure(node.stored(name))
    assert node.files() == files


async def test_mistakes_cost_one_line(node, registry):
    assert "does not have none:latest" in await node.refusal("pull", f"{registry.host}/none")
    assert "cannot run 'linux/arm64'" in await node.refusal(
        "pull", "--platform=linux/arm64", f"{registry.host}/x"
    )
    assert "ign tag IMAGE" in await node.refusal("push", f"{registry.host}/none")


async def test_a_password_opens_a_registry_until_logout(tmp_path, certificate):
    with docker_registry(
        tmp_path / "registry", certificate=certificate, auth=password_auth(tmp_path)
    ) as registry:
        host, name = registry.host, f"{registry.host}/app:1"
        async with running_node(tmp_path / "node", {host: RegistryConfig(ca_file=certificate.path)}) as node:
            await node.ign("load", stdin=oci_archive(SampleImage(IMAGE.layers, names=[name])))
            assert "denies access" in await node.refusal(*LOGIN, host, stdin=b"wrong")
            assert not (node.directory / "docker").exists()
            assert (
                await node.ign(*LOGIN, host, stdin=f"{PASSWORD}\r\n".encode("utf-16")) == "Login Succeeded\n"
            )
            await node.ign("push", name)
            await node.ign("logout", host)
            assert f"ign login {host}" in await node.refusal("pull", name)


async def test_tokens_are_fetched_once_and_credentials_are_kept_nowhere(tmp_path, certificate, caplog):
    caplog.set_level(logging.DEBUG)
    tokens = TokenServer(certificate)
    async with http_server(tokens.handle, certificate) as realm:
        with docker_registry(
            tmp_path / "registry", certificate=certificate, auth=tokens.auth(realm)
        ) as registry:
            host = registry.host
            names = private, public = f"{host}/private/app:1", f"{host}/public/app:1"
            async with running_node(
                tmp_path / "node", {host: RegistryConfig(ca_file=certificate.path)}
            ) as node:
                config = node.directory / "docker/config.json"
                await node.ign("load", stdin=oci_archive(SampleImage(IMAGE.layers, names=names)))
                assert "wrong password" in await node.refusal(*LOGIN, host, stdin=b"wrong")
                await node.ign(*LOGIN, host, stdin=PASSWORD.encode())
                await asyncio.gather(node.ign("push", private), node.ign("push", public))
                await node.ign("rmi", *names)
                await node.collect()
                assert node.files() == []

                config.write_text(json.dumps({"auths": {host: {"identitytoken": REFRESH_TOKEN}}}))
                await node.ign("pull", private)
                await node.ign("pull", private)
                assert tokens.granted.count("repository:private/app:pull") == 1
                assert tokens.granted.count("repository:private/app:pull,push") == 1

                config.unlink()
                assert "denies access" in await node.refusal("pull", private)
                await node.ign("pull", public)
    kept = caplog.text.encode() + b"".join(
        path.read_bytes() for path in node.directory.rglob("*") if path.is_file()
    )
    assert PASSWORD.encode() not in kept and REFRESH_TOKEN.encode() not in kept


async def test_nothing_is_freed_while_a_manifest_that_may_name_it_is_damaged(tmp_path):
    async with running_node(tmp_path / "node", {}) as node:
        await node.ign("load", stdin=oci_archive(SampleImage(IMAGE.layers, names=("app:1",))))
        (listed,) = json.loads(await node.ign("images", "--json"))
        manifest = next(node.directory.rglob(listed["digest"].removeprefix("sha256:")))
        manifest.write_bytes(b"decayed")
        before = node.files()
        with pytest.raises(HostError, match="is damaged"):
            await node.collect()
        assert node.files() == before
        manifest.unlink()  # as on a node that has the same root file system for another image
        await node.collect()
        assert len(node.files()) == 1
