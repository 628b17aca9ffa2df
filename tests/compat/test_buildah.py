"""The same files, built by Ignite and by buildah."""

import gzip
import lzma
import os
import tarfile
from pathlib import Path

import pytest

from tests.harness.lab import running_lab
from tests.unit.builds.projects import base_archive, built_by_buildah, unpacked, write_project
from tests.unit.images.archives import directory, entry, file, symlink, tar
from tests.unit.images.node import running_node

pytestmark = pytest.mark.long

ARCHIVE = tar(
    [
        directory("pkg", 0o750, uid=7, gid=8),
        file("pkg/tool", b"tool", mode=0o4755, uid=7),
        entry("pkg/same", tarfile.LNKTYPE, linkname="pkg/tool", mode=0o4755, uid=7),
        symlink("pkg/link", "/etc/passwd"),
    ]
)
FILES = {
    ".dockerignore": "**/*.log\n!src/keep.log\nsecret\n",
    "a.txt": "a",
    "b.txt": "b",
    "with space": "s",
    "secret/key": "k",
    "src/main.py": "main",
    "src/debug.log": "d",
    "src/keep.log": "k",
    "src/deep/er/ü.py": "u",
    "src/link": Path("../a.txt"),
    "to-file": Path("a.txt"),
    "to-directory": Path("src/deep"),
    "pkg.tar.gz": gzip.compress(ARCHIVE),
    "pkg.bin": lzma.compress(ARCHIVE),
    "plain.gz": gzip.compress(b"no tar"),
}
WITHOUT_RUN = {
    "copies": """FROM base
        COPY . /all
        COPY a.txt /renamed
        COPY a.txt /tmp
        COPY *.txt /texts/
        COPY ["with space", "/new/dir/"]
        COPY src/*/*/*.py src/m?in.py /py/
        COPY to-file to-directory /followed/
        COPY a.txt /lib/
        COPY src /bin/in/usr
        WORKDIR /work
        WORKDIR sub
        COPY b.txt .
        COPY b.txt ../up
        COPY --chown=app:staff src /owned
        COPY --chown=app a.txt /home/app/a
        COPY --chown=5:6 --chmod=640 a.txt /numbered
        ADD pkg.tar.gz /unpacked
        ADD pkg.bin plain.gz /mixed/
        COPY pkg.tar.gz /packed/""",
    "stages": """ARG BASE=base
        FROM missing AS unused
        FROM $BASE AS files
        COPY --chown=3:4 src /src
        FROM scratch
        COPY --from=files /src/ /by-name/
        COPY --from=1 /src/*.py /by-index/
        COPY --from=base /etc/passwd /etc/
        ENV PATH=/bin""",
    "settings": """ARG TOP=top
        FROM base
        ARG TOP
        ARG GIVEN=default
        ENV A="x $TOP" B='$TOP' C=a\\ b \\
            # a comment
            D=${NONE:-$GIVEN} E=${TOP:+set}
        ENV OLD some words
        ENV PATH=/opt:$PATH
        LABEL "a b"="c d" e=$A
        EXPOSE 80/tcp 53/udp
        VOLUME ["/data"]
        USER app:staff
        STOPSIGNAL SIGQUIT
        HEALTHCHECK --interval=5s --timeout=2s --retries=2 CMD test -e /ok
        SHELL ["/bin/sh", "-c"]
        ENTRYPOINT ["serve", "$A"]
        CMD echo $A""",
}
WITH_RUN = """FROM base AS build
    ARG GIVEN
    ENV WHO=world
    WORKDIR /out
    COPY src/ src/
    RUN echo "$GIVEN $WHO $(pwd)" > greeting && ln greeting again && mkfifo pipe && rm -r src/deep
    FROM base
    COPY --from=build /out/greeting /out/src /app/
    RUN rm /etc/old && rm -r /home && mkdir -p /home/new && chmod 4711 /app/greeting && mv /app/main.py /lib/
    USER app
    RUN ["sh", "-c", "id -u > /tmp/id; id -g >> /tmp/id"]
    CMD ["cat", "/app/greeting"]"""


def project(tmp_path, dockerfile):
    context = write_project(tmp_path / "context", dockerfile, FILES)
    (context / "src/main.py").chmod(0o751)
    (context / "src/empty").mkdir(mode=0o700)
    os.link(context / "src/keep.log", context / "src/linked")
    os.chown(context / "b.txt", 77, 77)
    return context


@pytest.mark.parametrize("name", WITHOUT_RUN)
async def test_files_and_settings_agree(tmp_path, name):
    context, flags = project(tmp_path, WITHOUT_RUN[name]), ("--build-arg", "GIVEN=given")
    async with running_node(tmp_path / "node") as node:
        await node.ign("load", stdin=base_archive())
        await node.ign("build", "-t", "result", *flags, context)
        await node.ign("save", "-o", tmp_path / "ours.tar", "result")
    tree, settings = unpacked(tmp_path / "ours.tar", tmp_path / "ours")
    their_tree, their_settings = built_by_buildah(context, base_archive(), tmp_path / "theirs", *flags)
    assert tree == their_tree
    assert sorted(settings.pop("Env")) == sorted(
        their_settings.pop("Env")
    )  # buildah moves one that is set anew
    assert settings == their_settings


def test_what_run_leaves_agrees(tmp_path):
    context, flags = project(tmp_path, WITH_RUN), ("--build-arg", "GIVEN=given")
    base = base_archive(with_tools=True)
    with running_lab(tmp_path, "--nodes", "1") as lab:
        lab.ign("n1", "load", stdin=base)
        lab.ign("n1", "build", "-t", "result", *flags, context)
        lab.ign("n1", "save", "-o", tmp_path / "ours.tar", "result")
    ours = unpacked(tmp_path / "ours.tar", tmp_path / "ours")
    theirs = built_by_buildah(context, base, tmp_path / "theirs", *flags)
    assert ours[0] == theirs[0]
    assert ours[1] == theirs[1]
