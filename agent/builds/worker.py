"""The child process that reads a build's tars. It writes only to its workspace."""

import functools
import gzip
import hashlib
import os
import sys
from pathlib import Path

import msgspec

from agent.builds.actions import Copy
from agent.builds.copying import Draft, fingerprint
from agent.builds.files import Files
from agent.builds.jobs import CONTEXT_FILE, LAYER_FILE, LENGTH, Answer, Fingerprint, Layers, MakeLayer
from agent.images import limits
from agent.images.children import die_with_parent, yield_to_other_work
from agent.images.hashing import hash_file
from agent.images.layers import Layer
from agent.images.tarwriter import tar_of
from swarm.errors import IgniteError, InvalidInput
from swarm.host.files import disk_errors

_KEPT_TREES = 2  # a copy's source and its base


class Workshop:
    def __init__(self, workspace: Path) -> None:
        self._workspace = workspace
        self._trees: dict[Layers, Files] = {}

    @functools.cached_property
    def _context(self) -> Files:
        return Files.in_archive(self._workspace / CONTEXT_FILE, "the context", needs_end_marker=True)

    def _files(self, layers: Layers | None, spare: Layers | None = None) -> Files:
        """Goes on from the tree of an earlier step, unless that is the one to `spare`."""
        if layers is None:
            return self._context
        starts = [key for key in self._trees if layers[: len(key)] == key and (key != spare or key == layers)]
        files = self._trees.pop(max(starts, key=len)) if starts else Files()
        for path, diff_id in layers[len(files.layers) :]:
            files.add_layer(Layer(Path(os.fsdecode(path)), diff_id))
        self._trees = dict([*self._trees.items(), (layers, files)][-_KEPT_TREES:])
        return files

    def do(self, job: Fingerprint | MakeLayer) -> Answer:
        is_context = job.source is None
        if isinstance(job, Fingerprint):
            return Answer(fingerprint(self._files(job.source), job.action, is_context))
        draft = Draft(self._files(job.base, spare=job.source), job.action.owner, self._workspace)
        if isinstance(job.action, Copy):
            draft.copy(self._files(job.source, spare=job.base), job.action, is_context)
        else:
            draft.make_directory(job.action)
        return Answer() if draft.is_empty else self._write(draft)

    def _write(self, draft: Draft) -> Answer:
        path, plain, size = self._workspace / LAYER_FILE, hashlib.sha256(), 0
        with path.open("wb") as file, gzip.GzipFile("", "wb", limits.GZIP_LEVEL, file, mtime=0) as layer:
            for part in tar_of(draft.files()):
                if (size := size + len(part)) > limits.UNPACKED_BYTES:
                    raise InvalidInput(f"it copies over {limits.UNPACKED_BYTES // limits.GIB} GiB; copy less")
                plain.update(part)
                layer.write(part)
        return Answer(f"sha256:{plain.hexdigest()}", hash_file(path))


def main(agent_pid: int, workspace: Path) -> None:
    die_with_parent(agent_pid)
    yield_to_other_work()
    workshop = Workshop(workspace)
    while header := sys.stdin.buffer.read(LENGTH.size):
        job = msgspec.msgpack.decode(
            sys.stdin.buffer.read(*LENGTH.unpack(header)), type=Fingerprint | MakeLayer
        )
        try:
            with disk_errors(workspace.parent):
                answer = workshop.do(job)
        except IgniteError as error:
            answer = Answer(error=(error.code, str(error)))
        except MemoryError:
            message = f"it needs over {limits.MEMORY_BYTES // limits.GIB} GiB of memory; use fewer files"
            answer = Answer(error=(InvalidInput.code, message))
        encoded = msgspec.msgpack.encode(answer)
        sys.stdout.buffer.write(LENGTH.pack(len(encoded)) + encoded)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
