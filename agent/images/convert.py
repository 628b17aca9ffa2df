"""The child process behind `load_archive`: an archive on standard input, an `Outcome` on standard output.

It writes only to its workspace, where each blob's file is named by its digest.
"""

import os
import resource
import sys
from pathlib import Path
from typing import IO

import msgspec

from agent.images import limits, oci, vmif
from agent.images.archive import Archive
from agent.images.layers import Layer, merge_layers, merged_files
from agent.images.layouts import SourceImage, find_images
from agent.images.lifetime import die_with_parent
from agent.images.load import LoadedImage, Outcome
from agent.images.squashfs import write_squashfs
from agent.images.store import disk_errors, hash_file
from swarm.errors import IgniteError, InvalidInput
from swarm.images import Blob, Image


def convert_archive(source: IO[bytes], workspace: Path) -> Outcome:
    archive = Archive(source, workspace)
    images: list[LoadedImage] = []
    digests: set[str] = set()
    for found in find_images(archive):
        image = _convert(archive, found, workspace / "rootfs")
        images.append(LoadedImage(image, found.names))
        digests.update((image.digest, image.rootfs.digest, image.id, found.manifest.digest))
        digests.update(layer.digest for layer in found.layers)
    return Outcome(images, sorted(digests))


def _convert(archive: Archive, found: SourceImage, draft: Path) -> Image:
    run_config = found.config.run_config()
    rootfs = _build_rootfs(archive, found, draft)
    source = vmif.Source(_source_blob(found.manifest), tuple(map(_source_blob, found.layers)))
    encoded = vmif.Manifest(vmif.FORMAT, rootfs, archive.document(found.config_blob), source).encode()
    manifest = archive.add([encoded])
    return Image(
        digest=manifest.digest,
        id=found.config_blob.digest,
        manifest=manifest,
        rootfs=rootfs,
        config=run_config,
        created=found.config.creation_time(),
    )


def _build_rootfs(archive: Archive, found: SourceImage, draft: Path) -> Blob:
    diff_ids = found.config.rootfs.diff_ids or []
    if len(diff_ids) != len(found.layers):
        raise InvalidInput(
            f"the image's manifest lists {len(found.layers)} layers and its config {len(diff_ids)}; "
            "rebuild the image"
        )
    layers = [
        Layer(archive.path(layer.digest), diff_id)
        for layer, diff_id in zip(found.layers, diff_ids, strict=True)
    ]
    write_squashfs(draft, merged_files(merge_layers(layers), layers))
    rootfs = hash_file(draft)
    draft.replace(archive.path(rootfs.digest))
    return rootfs


def _source_blob(descriptor: oci.Descriptor) -> vmif.SourceBlob:
    return vmif.SourceBlob(descriptor.media_type, descriptor.digest, descriptor.size)


def _yield_to_other_work() -> None:
    os.nice(19)  # the kernel derives the I/O priority from this too
    Path("/proc/self/oom_score_adj").write_text("1000")  # rather this process than a VM
    _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
    if ceiling == resource.RLIM_INFINITY or ceiling > limits.MEMORY_BYTES:
        resource.setrlimit(resource.RLIMIT_DATA, (limits.MEMORY_BYTES, limits.MEMORY_BYTES))


def main(agent_pid: int, workspace: Path) -> None:
    die_with_parent(agent_pid)
    _yield_to_other_work()
    try:
        with disk_errors(workspace.parent):
            outcome = convert_archive(sys.stdin.buffer, workspace)
    except IgniteError as error:
        outcome = Outcome(error=(error.code, str(error)))
    except MemoryError:
        message = f"the image needs over {limits.MEMORY_BYTES // limits.GIB} GiB to convert; use fewer files"
        outcome = Outcome(error=(InvalidInput.code, message))
    sys.stdout.buffer.write(msgspec.msgpack.encode(outcome))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
