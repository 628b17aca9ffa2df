import subprocess

import pytest

from tests.fleet.image import REPOSITORY


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    command = [REPOSITORY / "scripts/package", tmp_path_factory.mktemp("dist")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stderr
    return REPOSITORY / done.stdout.strip()
