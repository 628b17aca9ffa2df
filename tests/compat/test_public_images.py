"""Runs the images that IGN_PUBLIC_IMAGES names, apart by spaces or commas. It alone reaches a registry."""

import os
import subprocess

import pytest

from tests.harness.lab import running_lab

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]

NAMES = os.environ.get("IGN_PUBLIC_IMAGES", "").replace(",", " ").split()


def check_image(lab, name):
    """With its own command it must end well, or keep running through a teleport."""
    lab.ign("n1", "pull", name)
    vm = lab.ign("n1", "run", "-d", "--node", "n1", "-e", "POSTGRES_PASSWORD=test", name).strip()
    try:
        with lab.background("n1", "wait", vm) as waiting:
            assert waiting.communicate(timeout=15)[0] == b"0\n", lab.attempt("n1", "logs", vm)
    except subprocess.TimeoutExpired:
        lab.ign("n1", "migrate", vm, "--to", "n2")
        assert lab.vm("n1", vm)["state"] == "running"
    finally:
        lab.ign("n1", "rm", "-f", vm)


if NAMES:

    @pytest.fixture(scope="module")
    def lab(tmp_path_factory):
        with running_lab(tmp_path_factory.mktemp("public"), "--nodes", "2", "--uplink") as lab:
            yield lab

    @pytest.mark.parametrize("name", NAMES)
    def test_a_public_image_runs(lab, name):
        check_image(lab, name)
