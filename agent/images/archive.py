"""The members of an uploaded archive, kept in a workspace under their digests and never their own names."""

import hashlib
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from agent.images import limits
from agent.images.oci import Descriptor, blob_name
from agent.images.tarstream import TarStream
from swarm.errors import InvalidInput
from swarm.images import Blob
from swarm.text import shown

# OCI layouts, and the three ways in which Docker-style archives name a config.
_NAMED_BY_DIGEST = re.compile(r"blobs/sha256/([0-9a-f]{64})|sha256:([0-9a-f]{64})|([0-9a-f]{64})\.json")

NOT_AN_IMAGE = (
    "the archive has neither manifest.json nor index.json, so it holds no image; "
    "make it with `docker save`, not `docker export`"
)


class Archive:
    def __init__(self, source: IO[bytes], workspace: Path) -> None:
        self._workspace = workspace
        self._files: dict[str, Blob] = {}
        self._links: dict[str, str] = {}
        stream = TarStream(source, "the archive", limit=limits.ARCHIVE_BYTES, needs_end_marker=True)
        for count, (member, content) in enumerate(stream.members(), start=1):
            name = _clean(member.name)
            if name == ".dockerenv":  # an exported container: spare the upload of the rest
                raise InvalidInput(NOT_AN_IMAGE)
            if count > limits.ARCHIVE_MEMBERS:
                raise InvalidInput(
                    f"the archive has more than {limits.ARCHIVE_MEMBERS:,} members; "
                    "make it with `docker save`, of fewer images"
                )
            if member.isreg():
                self._files[name] = self.add(content)
                _check_name(name, self._files[name])
            elif member.issym():  # how `docker save` stores a layer that occurs twice
                self._links[name] = _clean(posixpath.join(posixpath.dirname(name), member.linkname))
            elif member.islnk():
                self._links[name] = _clean(member.linkname)

    def add(self, content: Iterable[bytes]) -> Blob:
        hasher = hashlib.sha256()
        draft = self._workspace / "draft"
        with draft.open("wb") as file:
            for chunk in content:
                hasher.update(chunk)
                file.write(chunk)
            blob = Blob(f"sha256:{hasher.hexdigest()}", file.tell())
        draft.replace(self.path(blob.digest))
        return blob

    def path(self, digest: str) -> Path:
        """Where the bytes are, for a digest that this archive has computed."""
        return self._workspace / digest

    def find(self, name: str) -> Blob | None:
        name = _clean(name)
        for _ in range(limits.SYMLINK_HOPS):
            if name not in self._links:
                break
            name = self._links[name]
        return self._files.get(name)

    def member(self, name: str) -> Blob:
        blob = self.find(name)
        if blob is None:
            raise InvalidInput(f"the archive lacks {shown(name)}; save the image again")
        return blob

    def holds(self, descriptor: Descriptor) -> bool:
        return self.find(blob_name(descriptor.digest)) is not None

    def blob(self, descriptor: Descriptor) -> Blob:
        if not descriptor.digest.startswith("sha256:"):
            raise InvalidInput(f"the archive uses the digest {shown(descriptor.digest)}; save it with sha256")
        name = blob_name(descriptor.digest)
        blob = self.member(name)
        if blob != Blob(descriptor.digest, descriptor.size):
            raise _damaged(name)
        return blob

    def document(self, blob: Blob) -> bytes:
        if blob.size > limits.JSON_BYTES:
            raise InvalidInput(
                f"the archive has an index, manifest or config above {limits.JSON_BYTES // limits.MIB} MiB; "
                "rebuild the image"
            )
        return self.path(blob.digest).read_bytes()


def _clean(name: str) -> str:
    return posixpath.normpath("/" + name).lstrip("/")


def _check_name(name: str, blob: Blob) -> None:
    match = _NAMED_BY_DIGEST.fullmatch(name)
    if match and blob.digest.removeprefix("sha256:") not in match.groups():
        raise _damaged(name)


def _damaged(name: str) -> InvalidInput:
    return InvalidInput(
        f"the archive is damaged ({shown(name)} does not match its digest and size); "
        "save or copy the image again"
    )
