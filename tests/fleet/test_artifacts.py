"""The package and the playbooks, as far as they can be judged without a machine."""

import os
import subprocess
import tempfile

import pytest

from tests.fleet.image import REPOSITORY
from tests.fleet.playbooks import ANSIBLE, PROGRAMS

pytestmark = [pytest.mark.long, pytest.mark.timeout(1500)]


@pytest.fixture(scope="module")
def files(package, tmp_path_factory):
    root = tmp_path_factory.mktemp("unpacked")
    subprocess.run(["dpkg-deb", "--raw-extract", package, root], check=True)
    return root


@pytest.mark.parametrize(
    "pattern",
    [
        "usr/bin/ign",
        "usr/bin/ignited",
        "usr/lib/ignite/kernel/boot/vmlinuz-*",
        "usr/lib/ignite/kernel/**/virtiofs.ko*",
        "usr/lib/ignite/**/agent/guest/ignite-init",
        "usr/lib/ignite/**/aiohttp/__pycache__/web.*.pyc",
        "usr/lib/systemd/system/ignited.service",
        "usr/libexec/ignite/virtiofsd",
        "usr/share/bash-completion/completions/ign",
        "usr/share/fish/vendor_completions.d/ign.fish",
        "usr/share/zsh/vendor-completions/_ign",
    ],
)
def test_the_package_holds(files, pattern):
    (path,) = files.glob(pattern)
    assert path.stat().st_size and path.stat().st_mode & 0o022 == 0


def test_the_package_names_no_directory_of_its_build(files):
    places = [str(REPOSITORY).encode(), f"{tempfile.gettempdir()}/tmp.".encode(), b"/pip-build-env"]
    for path in files.rglob("*"):
        if not path.is_dir():
            content = bytes(path.readlink()) if path.is_symlink() else path.read_bytes()
            assert not [place for place in places if place in content], path


def test_ansible_lint_finds_nothing(tmp_path):
    environment = {"PATH": f"{PROGRAMS}:{os.defpath}", "HOME": str(tmp_path), "LC_ALL": "C.UTF-8"}
    command = ["ansible-lint", "--offline", "--strict", "--profile=production", "--project-dir=."]
    done = subprocess.run(command, cwd=ANSIBLE, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
