import os
import shutil
import stat
import subprocess

import pytest

from agent.images.load import load_archive
from cli.lab.sample_image import write_sample_image
from swarm.errors import HostError, InvalidInput
from swarm.host.tools import run_tool
from tests.unit.images.archives import chunked


async def test_the_sample_image_loads_and_holds_a_working_busybox(store, tmp_path):
    write_sample_image(tmp_path / "image.tar")
    (loaded,) = await load_archive(store, chunked((tmp_path / "image.tar").read_bytes()))
    assert loaded.names == ("busybox-web:latest",)

    root = tmp_path / "root"
    await run_tool("unsquashfs", "-d", root, store.path(loaded.image.rootfs.digest))
    assert (root / "bin/httpd").samefile(root / "bin/busybox")
    assert (root / "tmp").stat().st_mode & stat.S_IWOTH
    assert await run_tool(str(root / "bin/cut"), "-d:", "-f1", root / "etc/passwd") == b"root\nnobody\n"
    shell, *arguments = loaded.image.config.cmd
    await run_tool(f"{root}{shell}", "-n", *arguments)  # parses the command without running it


def test_the_bytes_are_reproducible(tmp_path):
    for name in ("one", "two"):
        write_sample_image(tmp_path / name, "docker.io/team/web")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()
    assert b'"team/web:latest"' in subprocess.check_output(["tar", "-xOf", tmp_path / "one", "index.json"])


def test_a_dynamic_busybox_is_refused(tmp_path, monkeypatch):
    shutil.copy("/bin/ls", tmp_path / "busybox")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(HostError, match=r"not a static.*busybox-static"):
        write_sample_image(tmp_path / "image.tar")
    assert not (tmp_path / "image.tar").exists()


def test_a_missing_busybox_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(HostError, match="busybox-static"):
        write_sample_image(tmp_path / "image.tar")


def test_bad_destinations_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InvalidInput, match="not a regular file"):
        write_sample_image(tmp_path / "pipe")
    with pytest.raises(HostError, match="cannot write"):
        write_sample_image(tmp_path / "missing/image.tar")
