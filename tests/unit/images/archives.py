"""Builds image archives in memory.

image = SampleImage([[file("bin/app", program, mode=0o755)], [whiteout("bin/app")]], run={"Cmd": ["app"]})
await load_archive(store, chunked(oci_archive(image)))
"""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import posixpath
import tarfile
from dataclasses import dataclass, field

import zstandard

OCI = "application/vnd.oci.image"
COMPRESSORS = {
    "plain": bytes,
    "gzip": lambda data: gzip.compress(data, 1, mtime=0),
    "zstd": zstandard.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
}


def entry(name, kind, content=b"", *, xattrs=None, **header):
    """`header` takes the attributes of a TarInfo: mode, uid, gid, mtime, linkname and so on."""
    info = tarfile.TarInfo(name)
    info.type, info.size = kind, len(content)
    for key, value in header.items():
        setattr(info, key, value)
    for key, value in (xattrs or {}).items():
        info.pax_headers[f"SCHILY.xattr.{key}"] = value.decode("utf-8", "surrogateescape")
    return info, content


def file(name, content=b"", **header):
    return entry(name, tarfile.REGTYPE, content, **header)


def directory(name, mode=0o755, **header):
    return entry(name, tarfile.DIRTYPE, mode=mode, **header)


def symlink(name, target, **header):
    return entry(name, tarfile.SYMTYPE, linkname=target, **header)


def hard_link(name, target):
    return entry(name, tarfile.LNKTYPE, linkname=target)


def whiteout(name):
    parent, base = posixpath.split(name)
    return file(posixpath.join(parent, f".wh.{base}"))


def opaque(name):
    return file(posixpath.join(name, ".wh..wh..opq"))


def tar(entries, tar_format=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    with tarfile.TarFile(fileobj=buffer, mode="w", format=tar_format, encoding="utf-8") as archive:
        for info, content in entries:
            archive.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def digest(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def to_json(document):
    return json.dumps(document).encode()


async def chunked(data, size=65536):
    for start in range(0, len(data), size):
        yield data[start : start + size]


@dataclass
class SampleImage:
    layers: list  # each a list of entries, or the bytes of a tar
    names: tuple[str, ...] = ("sample:latest",)
    run: dict | None = None  # Cmd, Env, User and so on
    overrides: dict = field(default_factory=dict)  # for the top level of the OCI config

    @property
    def tars(self):
        return [layer if isinstance(layer, bytes) else tar(layer) for layer in self.layers]

    @property
    def config(self):
        rootfs = {"type": "layers", "diff_ids": [digest(layer) for layer in self.tars]}
        return to_json(
            {"architecture": "amd64", "os": "linux", "config": self.run, "rootfs": rootfs, **self.overrides}
        )


class OciLayout:
    """For archives that `oci_archive` cannot describe. Adding something returns its descriptor."""

    def __init__(self):
        self.files = {"oci-layout": to_json({"imageLayoutVersion": "1.0.0"})}

    def blob(self, media_type, data, **fields):
        self.files[blob_name(digest(data))] = data
        return {"mediaType": media_type, "digest": digest(data), "size": len(data), **fields}

    def image(self, image, compression="gzip", **fields):
        layer_type = f"{OCI}.layer.v1.tar" + ("" if compression == "plain" else f"+{compression}")
        manifest = {
            "schemaVersion": 2,
            "config": self.blob(f"{OCI}.config.v1+json", image.config),
            "layers": [self.blob(layer_type, COMPRESSORS[compression](layer)) for layer in image.tars],
        }
        return self.blob(f"{OCI}.manifest.v1+json", to_json(manifest), **fields)

    def index(self, *entries, **fields):
        return self.blob(
            f"{OCI}.index.v1+json", to_json({"schemaVersion": 2, "manifests": entries}), **fields
        )

    def archive(self, *entries):
        files = {**self.files, "index.json": to_json({"schemaVersion": 2, "manifests": entries or None})}
        return tar(file(name, content) for name, content in files.items())


def blob_name(blob_digest):
    return "blobs/" + blob_digest.replace(":", "/")


def named(name):
    return {"io.containerd.image.name": name} if name else {}


def _listed(layout, images, compression):
    return [
        layout.image(image, compression, annotations=named(name))
        for image in images
        for name in image.names or [None]
    ]


def oci_archive(*images, compression="gzip"):
    layout = OciLayout()
    return layout.archive(*_listed(layout, images, compression))


def docker_archive(*images, with_index=True):
    """What Docker 25 and later save: an OCI layout, and manifest.json beside it."""
    layout = OciLayout()
    entries = _listed(layout, images, "plain")
    layout.files["manifest.json"] = to_json(
        [
            {
                "Config": blob_name(digest(image.config)),
                "RepoTags": image.names or None,
                "Layers": [blob_name(digest(layer)) for layer in image.tars],
            }
            for image in images
        ]
    )
    return layout.archive(*(entries if with_index else ()))


def legacy_archive(*images):
    """What Docker saved before version 25: a directory for each layer, with symlinks for repeats."""
    members, listing, first_paths = [], [], {}
    for image in images:
        paths = []
        for layer in image.tars:
            path = f"{len(members):064x}/layer.tar"
            first = first_paths.setdefault(layer, path)
            members.append(file(path, layer) if first == path else symlink(path, f"../{first}"))
            paths.append(path)
        config_name = digest(image.config).removeprefix("sha256:") + ".json"
        members.append(file(config_name, image.config))
        listing.append({"Config": config_name, "RepoTags": image.names or None, "Layers": paths})
    return tar([*members, file("manifest.json", to_json(listing))])
