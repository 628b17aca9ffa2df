import contextlib
import json
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from nacl.signing import SigningKey

from agent.config import RegistryConfig, parse_config
from agent.images import vmif
from agent.images.assembly import with_rootfs
from agent.images.registry.artifacts import signature_tag
from agent.images.signatures import decode_signatures
from swarm import signing
from swarm.commands.images import AddImage, SignImage
from swarm.errors import Conflict, InvalidInput
from swarm.images import Signature
from swarm.records import StoredImage
from tests.unit.images.archives import SampleImage, chunked, file, legacy_archive, oci_archive
from tests.unit.images.node import running_node
from tests.unit.images.registries import docker_registry, skopeo

KEY, OTHER_KEY = SigningKey(bytes(32)), SigningKey(bytes([1]) * 32)
STRICT = {"require_signed_images": True, "trusted_keys": (signing.public_text(KEY),)}
APP = SampleImage([[file("app", b"genuine")]], ("app:1",), {"Cmd": ["serve"]})
FORGED = SampleImage([[file("app", b"forged")]], ("forged:1",), {"Cmd": ["serve"]})


async def load(node, image, layout=oci_archive):
    (loaded,) = await node.images.catalogue.load(chunked(layout(image)))
    return loaded.image


async def sign(node, image, key=KEY, rootfs=None):
    signature = signing.sign(key, image.id, rootfs or image.rootfs.digest)
    await node.store.write(SignImage(digest=image.digest, signature=signature))
    return node.store.state.images[image.digest]


def test_the_formats_never_change():
    document = b'{"format":1,"images":{"id":[{"key":"k","rootfs":"r","value":"v"}]}}'
    assert decode_signatures(document) == {"id": (Signature("k", "r", "v"),)}
    assert signing.signed_bytes("sha256:a", "sha256:b") == (
        b"ignite image signature\0\xa3fconfighsha256:afformat\x01frootfshsha256:b"
    )


async def test_a_signature_travels_in_an_archive_to_a_node_that_requires_one(node, tmp_path):
    await load(node, APP, legacy_archive)
    public = (await node.ign("trust", "keygen")).strip()
    private = node.directory / "config/ignite/signing.key"
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    await node.ign("trust", "sign", "app:1")
    await node.ign("save", "-o", tmp_path / "app.tar", "app:1")
    async with running_node(tmp_path / "b", require_signed_images=True, trusted_keys=(public,)) as strict:
        with pytest.raises(Conflict, match="requires signed images, and image app:1 is unsigned"):
            await load(strict, APP)
        await strict.collect()
        assert strict.store.state.images == {}
        await strict.ign("load", "-i", tmp_path / "app.tar")
        assert json.loads(await strict.ign("trust", "verify", "--json", "app:1"))["keys"] == [public]


@pytest.mark.long
async def test_mistakes_with_keys_are_explained(node, tmp_path):
    await load(node, APP)
    key, public = tmp_path / "a.key", tmp_path / "a.key.pub"
    assert "keygen" in await node.refusal("trust", "sign", "app:1")
    assert "no key to check with" in await node.refusal("trust", "verify", "app:1")
    await node.ign("trust", "keygen", "-o", key)
    assert "never overwritten" in await node.refusal("trust", "keygen", "-o", key)
    assert "unsigned" in await node.refusal("trust", "verify", "-k", public, "app:1")
    assert "not a private key" in await node.refusal("trust", "sign", "-k", public, "app:1")
    assert "is a private key" in await node.refusal("trust", "verify", "-k", key, "app:1")
    key.write_bytes(key.read_text().replace("\n", "\r\n").encode("utf-16"))
    await node.ign("trust", "sign", "-k", key, "app:1")
    await node.ign("trust", "verify", "-k", public, "app:1")
    assert "no trusted key" in await node.refusal("trust", "verify", "-k", signing.public_text(KEY), "app:1")


@pytest.mark.long
async def test_signatures_survive_a_registry_and_a_copy_that_rewrites_the_manifest(tmp_path):
    with docker_registry(tmp_path / "registry") as registry:
        registries = {registry.host: RegistryConfig(plain_http=True)}
        name, mirror = f"{registry.host}/app", f"{registry.host}/mirror"
        copy = ("copy", "--src-tls-verify=false", "--dest-tls-verify=false")
        for number, key in enumerate((KEY, OTHER_KEY)):
            async with running_node(tmp_path / f"signer{number}", registries) as signer:
                image = (await sign(signer, await load(signer, APP), key)).image
                await signer.ign("tag", "app:1", name)
                await signer.ign("push", name)
        skopeo(*copy, "--format", "v2s2", f"docker://{name}", f"docker://{mirror}")
        async with running_node(tmp_path / "strict", registries, **STRICT) as strict:
            assert "is unsigned" in await strict.refusal("pull", "-q", mirror)
            assert strict.files() == []
            tag = signature_tag(image.id)
            skopeo(*copy, f"docker://{name}:{tag}", f"docker://{mirror}:{tag}")
            await strict.ign("pull", mirror)
            assert len(strict.stored(mirror).image.signatures) == 2
            await strict.ign("trust", "verify", mirror)
            assert "up to date" in await strict.ign("pull", mirror)


async def test_a_node_boots_only_the_signed_files_and_settings(tmp_path):
    async with running_node(tmp_path, **STRICT) as node:
        fetcher = node.images.fetcher
        trust, fetcher.trust = fetcher.trust, None  # as if a lenient node had loaded them
        genuine, forged = await load(node, APP), await load(node, FORGED)
        fetcher.trust = trust
        stored = await sign(node, genuine)
        signed = stored.image
        assert await fetcher.ensure(stored) == node.blobs.path(genuine.rootfs.digest)

        source = vmif.Manifest.decode(await node.blobs.document(genuine.digest)).source.manifest.descriptor
        transplant = await with_rootfs(node.blobs, source, forged.rootfs)
        redirected = replace(signed.signatures[0], rootfs=forged.rootfs.digest)
        for record, reason in [
            (forged, "is unsigned"),
            (forged.signed(signed.signatures), "does not match its signature"),
            (replace(forged, id=signed.id).signed(signed.signatures), "its record differs"),
            (replace(signed, rootfs=forged.rootfs), "its record differs"),
            (replace(signed, config=replace(signed.config, cmd=("evil",))), "its record differs"),
            (transplant.signed(signed.signatures), "its files are not the signed ones"),
            (transplant.signed([redirected]), "does not match its signature"),
        ]:
            with pytest.raises(Conflict, match=reason):
                await fetcher.ensure(StoredImage(image=record, origin="n1", loaded=0))

        # A signer whose tools make another squashfs of the same layers.
        elsewhere = genuine.signed([signing.sign(KEY, genuine.id, forged.rootfs.digest)])
        path = await fetcher.ensure(replace(stored, image=elsewhere))
        content = path.read_bytes()
        path.chmod(0o644)
        path.write_bytes(content[:-1] + b"!")
        assert (await fetcher.ensure(stored)).read_bytes() == content

        await node.store.write(AddImage(image=genuine, names=(), origin="n1"))
        assert node.stored("app:1").image == signed


@pytest.mark.parametrize(
    ("section", "reason"),
    [
        ("require_signed_images = true", "without trusted_keys"),
        ('trusted_keys = ["ed25519:AAAA"]', "entry 1 of security.trusted_keys: this is not a public key"),
        (f'trusted_keys = ["ed25519:{"A" * 43}="]', "not a public key"),
        (
            f'trusted_keys = ["{signing.private_text(KEY)}"]',
            "this is a private key; use the line in the [^:]*$",
        ),
    ],
)
def test_a_bad_configuration_is_refused(section, reason):
    with pytest.raises(InvalidInput, match=reason):
        parse_config(f"[security]\n{section}".encode(), {"name": "n1"})


@given(st.builds(Signature, st.just(signing.public_text(KEY)) | st.text(), st.text(), st.text()), st.binary())
def test_arbitrary_signatures_are_invalid(signature, document):
    assert not signing.is_valid(signature, "sha256:" + "0" * 64)
    with contextlib.suppress(InvalidInput):
        assert decode_signatures(document) == {}
