"""Writes a merged tree as a squashfs, through sqfstar. It sees only tar headers that Ignite wrote."""

import contextlib
import errno
import functools
import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

from agent.images.children import die_with_parent
from agent.images.layers import MergedFile
from agent.images.reroot import reroot
from agent.images.tarwriter import tar_of
from swarm.host.tools import find_tool, tool_failure

_MAX_PROCESSORS = 8
_TOP = b"top/"  # holds the whole tree, until `reroot` makes it the root


def write_squashfs(destination: Path, files: Iterable[MergedFile]) -> None:
    # In memory, so that a complaint about a full disk has somewhere to go.
    with os.fdopen(os.memfd_create("sqfstar"), "w+b") as log:
        with (
            contextlib.suppress(BrokenPipeError),  # its status and its log say why
            subprocess.Popen(
                [find_tool("sqfstar"), *_options(), destination],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env={},  # SOURCE_DATE_EPOCH would change the result, and a locale the messages
                preexec_fn=functools.partial(die_with_parent, os.getpid()),
            ) as process,
        ):
            assert process.stdin is not None
            process.stdin.writelines(tar_of(files, _TOP))
        if process.returncode != 0:
            log.seek(0)
            failure = tool_failure("sqfstar", process.returncode, log.read())
            for number in (errno.ENOSPC, errno.EDQUOT):
                if os.strerror(number) in str(failure):
                    raise OSError(number, str(failure))
            raise failure
    reroot(destination)


def _options() -> list[str]:
    return [
        # The guest decompresses, perhaps on an emulated CPU, and LZ4 asks the least of it.
        # Its high-compression mode would save a tenth of the size, for some thirty times the work here.
        *("-comp", "lz4"),
        "-no-duplicates",  # the search is quadratic in the number of files that share a size
        *("-mkfs-time", "0"),
        "-noI",  # `reroot` edits the inode table
        # Left alone, it takes a quarter of the machine's memory. Neither setting changes the result.
        *("-mem", "256M", "-processors", str(min(len(os.sched_getaffinity(0)), _MAX_PROCESSORS))),
        *("-exit-on-error", "-quiet", "-no-progress"),
    ]
