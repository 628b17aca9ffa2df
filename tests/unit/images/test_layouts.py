"""Which images an archive yields, and why one is refused. The converter runs in the test's process."""

import io
import json
import random
import tempfile
from pathlib import Path

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from agent.images import limits
from agent.images.convert import convert_archive
from swarm.errors import InvalidInput
from swarm.images import ImageConfig
from tests.unit.images.archives import (
    COMPRESSORS,
    OCI,
    OciLayout,
    SampleImage,
    blob_name,
    digest,
    directory,
    docker_archive,
    file,
    legacy_archive,
    named,
    oci_archive,
    symlink,
    tar,
    to_json,
)

BASE = [file("base", random.Random(0).randbytes(3000))]
APP = SampleImage([BASE, [file("app", b"MARKER")]], names=("docker.io/library/app:1", "app:2"))
TOOL = SampleImage([BASE, [file("tool")], BASE], names=())
ARM = SampleImage([BASE], overrides={"architecture": "arm64"})


def convert(archive):
    with tempfile.TemporaryDirectory() as workspace:
        return convert_archive(io.BytesIO(archive), Path(workspace)).images


def names_by_id(archive):
    return {loaded.image.id: loaded.names for loaded in convert(archive)}


def platform(architecture, os="linux", **rest):
    return {"os": os, "architecture": architecture, **rest}


LAYOUTS = {
    "legacy": legacy_archive,
    "docker 25": docker_archive,
    "docker 25, empty index": lambda *images: docker_archive(*images, with_index=False),
    "oci": oci_archive,
    "oci, zstd layers": lambda *images: oci_archive(*images, compression="zstd"),
}


@pytest.mark.parametrize("build", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_images(build):
    app, tool = convert(build(APP, TOOL))
    assert (app.image.id, app.names) == (digest(APP.config), ("app:1", "app:2"))
    assert (tool.image.id, tool.names) == (digest(TOOL.config), ())
    assert app.image.rootfs == convert(oci_archive(APP, compression="plain"))[0].image.rootfs
    assert app.image.rootfs != tool.image.rootfs


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_the_archive_may_be_compressed_in_several_parts(compress):
    archive = oci_archive(APP)
    assert convert(compress(archive[:700]) + compress(archive[700:])) == convert(archive)


def test_zstd_may_begin_with_a_skippable_frame():
    skippable = b"\x50\x2a\x4d\x18\x04\0\0\0pzst"
    assert convert(skippable + zstandard.compress(oci_archive(APP))) == convert(oci_archive(APP))


def test_nested_indexes_lead_to_plain_amd64():
    layout = OciLayout()
    not_pulled = {"mediaType": f"{OCI}.manifest.v1+json", "digest": digest(b""), "size": 1}
    platforms = layout.index(
        layout.image(TOOL, annotations={"vnd.docker.reference.type": "attestation-manifest"}),
        layout.image(TOOL, platform=platform("unknown", "unknown")),
        layout.image(ARM),
        layout.image(TOOL, platform=platform("amd64", "windows")),
        layout.image(TOOL, platform=platform("amd64", variant="v3")),
        {**not_pulled, "platform": platform("amd64")},
        layout.image(APP, platform=platform("amd64")),
    )
    archive = layout.archive(layout.index(platforms, annotations=named("app")))
    assert names_by_id(archive) == {digest(APP.config): ("app:latest",)}


def test_other_platforms_and_artifacts_at_the_top_are_passed_over():
    layout = OciLayout()
    chart = to_json({"config": layout.blob("application/vnd.cncf.helm.config.v1+json", b"{}")})
    archive = layout.archive(
        layout.blob(f"{OCI}.manifest.v1+json", chart, annotations=named("chart")),
        layout.image(ARM, annotations=named("app")),
        layout.image(APP, annotations=named("app")),
    )
    assert names_by_id(archive) == {digest(APP.config): ("app:latest",)}


@pytest.mark.parametrize(
    ("annotation", "names"),
    [("latest", ()), ("app:1", ("app:1",)), ("localhost/app", ("localhost/app:latest",)), ("A:b+c", ())],
)
def test_only_a_full_ref_name_names_the_image(annotation, names):
    layout = OciLayout()
    archive = layout.archive(layout.image(APP, annotations={"org.opencontainers.image.ref.name": annotation}))
    assert convert(archive)[0].names == names


def test_the_run_config_is_read():
    run = {
        "Entrypoint": "app",
        "Cmd": ["-v"],
        "Env": ["A=b"],
        "WorkingDir": "/w",
        "User": "1:2",
        "Labels": None,
    }
    created = {"created": "2001-09-09T03:46:40.500000001+02:00"}
    (loaded,) = convert(oci_archive(SampleImage([], run={**run, "StopSignal": "SIGQUIT"}, overrides=created)))
    assert loaded.image.config == ImageConfig(("app",), ("-v",), ("A=b",), "/w", "1:2", "SIGQUIT")
    assert loaded.image.created == 1_000_000_000.5


@pytest.mark.parametrize("created", [None, "", "yesterday", "0001-01-01T00:00:00Z"])
def test_what_the_config_leaves_out_stays_empty(created):
    (loaded,) = convert(oci_archive(SampleImage([], run={"Cmd": None}, overrides={"created": created})))
    assert (loaded.image.config, loaded.image.created) == (ImageConfig(), None)


def altered(change):
    layout = OciLayout()
    entry = layout.image(APP, "plain")
    return layout.archive(change(layout, entry) or entry)


def without_layer(layout, entry):
    del layout.files[blob_name(digest(APP.tars[1]))]


def deeply_nested(layout, entry):
    for _ in range(limits.INDEX_DEPTH + 1):
        entry = layout.index(entry)
    return entry


def saved_with(*members):
    return tar([file("manifest.json", to_json([{"Config": "config"}])), *members])


REFUSALS = {
    "empty": (b"", "is empty"),
    "text": (b"FROM alpine\n", "not a tar file"),
    "noise": (random.Random(0).randbytes(5000), "not a tar file"),
    "compressed text": (COMPRESSORS["gzip"](b"FROM alpine\n" * 100), "not a tar file"),
    "bad gzip checksum": (COMPRESSORS["gzip"](oci_archive(APP))[:-8] + bytes(8), "damaged"),
    "root file system": (tar([directory("bin"), file("bin/sh")]), "not `docker export`"),
    "exported container": (tar([file(".dockerenv"), file("manifest.json")]), "not `docker export`"),
    "no image": (OciLayout().archive(), "no container image"),
    "arm, legacy": (legacy_archive(ARM), "sample:latest is built for 'linux/arm64'"),
    "arm, beside another": (oci_archive(APP, ARM), "sample:latest is built for 'linux/arm64'"),
    "changed blob": (docker_archive(APP).replace(b"MARKER", b"marker"), "does not match its digest"),
    "changed legacy layer": (legacy_archive(APP).replace(b"MARKER", b"marker"), "layer 2 is damaged"),
    "changed legacy config": (legacy_archive(APP).replace(b"linux", b"Linux"), "does not match its digest"),
    "wrong size": (altered(lambda _, entry: {**entry, "size": 1}), "does not match its digest and size"),
    "missing layer": (altered(without_layer), "lacks 'blobs/sha256/"),
    "path for a digest": (
        altered(lambda _, entry: {**entry, "digest": "sha256:../../oci-layout"}),
        "damaged",
    ),
    "sha512": (altered(lambda _, entry: {**entry, "digest": "sha512:00"}), "save it with sha256"),
    "deep index": (altered(deeply_nested), "nests more than"),
    "config on the host": (saved_with(symlink("config", "/etc/passwd")), "lacks 'config'"),
    "symlink loop": (saved_with(symlink("config", "config")), "lacks 'config'"),
    "bad JSON": (saved_with(file("config", b"{")), "config is malformed"),
    "deep JSON": (saved_with(file("config", b'{"a":' + b"[" * 100_000)), "config is malformed"),
    "too few diff_ids": (oci_archive(SampleImage([BASE], overrides={"rootfs": {}})), "and its config 0"),
    "bad name": (legacy_archive(SampleImage([], names=("Bad Name",))), "not a valid image name"),
    "NUL in the command": (oci_archive(SampleImage([], run={"Cmd": ["a\0b"]})), "NUL"),
}


@pytest.mark.parametrize(("archive", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusal(archive, message):
    with pytest.raises(InvalidInput, match=message) as refusal:
        convert(archive)
    assert len(str(refusal.value).splitlines()) == 1


@pytest.mark.parametrize("compression", COMPRESSORS)
def test_an_archive_cut_anywhere_is_refused(compression):
    plain = legacy_archive(APP)
    archive = COMPRESSORS[compression](plain)
    end = len(plain.rstrip(b"\0")) + 512 if compression == "plain" else len(archive)
    for length in range(512, end, 128):
        with pytest.raises(InvalidInput, match="truncated"):
            convert(archive[:length])


@pytest.mark.parametrize("build", [legacy_archive, oci_archive])
@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("ARCHIVE_BYTES", "unpacks to more"),
        ("ARCHIVE_MEMBERS", "members"),
        ("IMAGES", "more than 1 images"),
        ("INDEX_ENTRIES", "manifests"),
        ("JSON_BYTES", "config above"),
        ("LAYERS", "2 layers"),
        ("RUN_CONFIG_BYTES", "environment exceed"),
    ],
)
def test_limit(monkeypatch, build, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InvalidInput, match=message):
        convert(build(APP, TOOL))


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5), st.lists, max_leaves=3
)


def with_one_value_replaced(document, data):
    if not isinstance(document, dict | list) or not document or data.draw(st.integers(0, 5)) == 5:
        return data.draw(json_values)
    key = data.draw(st.sampled_from(list(document if isinstance(document, dict) else range(len(document)))))
    document[key] = with_one_value_replaced(document[key], data)
    return document


@given(st.sampled_from(["config", "manifest", "entry"]), st.data())
def test_mangled_documents_load_or_are_refused_in_one_line(victim, data):
    def mangled(name, document):
        return with_one_value_replaced(document, data) if name == victim else document

    layout = OciLayout()
    image = SampleImage([BASE], run={"Cmd": ["a"], "User": "b"}, overrides={"created": "2020-01-01"})
    config = layout.blob(f"{OCI}.config.v1+json", to_json(mangled("config", json.loads(image.config))))
    manifest = {"config": config, "layers": [layout.blob(f"{OCI}.layer.v1.tar", image.tars[0])]}
    fields = {"annotations": named("app"), "platform": platform("amd64")}
    entry = layout.blob(f"{OCI}.manifest.v1+json", to_json(mangled("manifest", manifest)), **fields)
    try:
        assert len(convert(layout.archive(mangled("entry", entry)))) == 1
    except InvalidInput as error:
        assert len(str(error).splitlines()) == 1
