"""The child process that converts: it does the job in its workspace, and prints an `Outcome`.

It writes only to its workspace, where each blob's file is named by its digest.
"""

import os
import sys
from collections.abc import Callable, Container
from pathlib import Path
from typing import IO

import msgspec

from agent.images import limits, oci, vmif
from agent.images.archive import Archive
from agent.images.children import die_with_parent, yield_to_other_work
from agent.images.hashing import hash_file
from agent.images.layers import Layer, merge_layers, merged_files
from agent.images.layouts import SourceImage, find_images
from agent.images.load import JOB_FILE, ArchiveJob, KnownImage, LoadedImage, Outcome, StoredJob
from agent.images.signatures import ARCHIVE_MEMBER, decode_signatures
from agent.images.squashfs import write_squashfs
from swarm.errors import IgniteError, InvalidInput
from swarm.host.files import disk_errors
from swarm.images import Blob, Image


def convert_archive(source: IO[bytes], workspace: Path, known_ids: Container[str] = ()) -> Outcome:
    archive = Archive(source, workspace)
    images: list[LoadedImage] = []
    known: list[KnownImage] = []
    digests: set[str] = set()
    listed = archive.find(ARCHIVE_MEMBER)
    by_id = decode_signatures(archive.document(listed)) if listed else {}
    for found in find_images(archive):
        image_id = found.config_blob.digest
        signatures = by_id.get(image_id, ())
        digests.update((image_id, found.manifest.digest, *(layer.digest for layer in found.layers)))
        if image_id in known_ids:
            known.append(
                KnownImage(image_id, found.manifest, found.config.run_config(), found.names, signatures)
            )
        else:
            image = _convert(found, archive.path, workspace)
            images.append(LoadedImage(image.signed(signatures), found.names))
            digests.update((image.digest, image.rootfs.digest))
    return Outcome(images, sorted(digests), known)


def _convert_stored(job: StoredJob, workspace: Path) -> Outcome:
    def path_of(digest: str) -> Path:
        return Path(os.fsdecode(job.paths[digest]))

    manifest = oci.parse(path_of(job.manifest.digest).read_bytes(), oci.Manifest, "an image manifest")
    config = oci.parse(path_of(manifest.config.digest).read_bytes(), oci.Config, "an image config")
    found = SourceImage(job.manifest, manifest.layers or [], manifest.config.blob, config)
    image = _convert(found, path_of, workspace)
    return Outcome([LoadedImage(image, ())], [image.digest, image.rootfs.digest])


def _convert(found: SourceImage, path_of: Callable[[str], Path], workspace: Path) -> Image:
    found.config.run_config()  # refuses a bad config before the work
    draft = workspace / "converted"
    layers = _layers(found, path_of)
    write_squashfs(draft, merged_files(merge_layers(layers), layers))
    rootfs = _name_by_digest(draft)
    config = path_of(found.config_blob.digest).read_bytes()
    manifest = vmif.Manifest(vmif.FORMAT, rootfs, config, vmif.Source.of(found.manifest, found.layers))
    draft.write_bytes(manifest.encode())
    return manifest.image(_name_by_digest(draft))


def _layers(found: SourceImage, path_of: Callable[[str], Path]) -> list[Layer]:
    diff_ids = found.config.rootfs.diff_ids or []
    if len(diff_ids) != len(found.layers):
        raise InvalidInput(
            f"the image's manifest lists {len(found.layers)} layers and its config {len(diff_ids)}; "
            "rebuild the image"
        )
    return [
        Layer(path_of(layer.digest), diff_id) for layer, diff_id in zip(found.layers, diff_ids, strict=True)
    ]


def _name_by_digest(draft: Path) -> Blob:
    blob = hash_file(draft)
    draft.replace(draft.with_name(blob.digest))
    return blob


def main(agent_pid: int, workspace: Path) -> None:
    die_with_parent(agent_pid)
    yield_to_other_work()
    try:
        with disk_errors(workspace.parent):
            job = msgspec.msgpack.decode((workspace / JOB_FILE).read_bytes(), type=ArchiveJob | StoredJob)
            if isinstance(job, StoredJob):
                outcome = _convert_stored(job, workspace)
            else:
                outcome = convert_archive(sys.stdin.buffer, workspace, job.known_ids)
    except IgniteError as error:
        outcome = Outcome(error=(error.code, str(error)))
    except MemoryError:
        message = f"the image needs over {limits.MEMORY_BYTES // limits.GIB} GiB to convert; use fewer files"
        outcome = Outcome(error=(InvalidInput.code, message))
    sys.stdout.buffer.write(msgspec.msgpack.encode(outcome))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
