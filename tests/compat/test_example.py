"""The stack in examples/, as it is. Images made from Debian's packages stand in for its two base images."""

import re
import shutil
from pathlib import Path

import pytest

from tests.compat import debian
from tests.harness.lab import running_lab
from tests.harness.machines import http_get
from tests.harness.waiting import eventually

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]  # the first run builds the images

EXAMPLE = Path(__file__).parents[2] / "examples" / "counter"
BASE_IMAGES = {"python": "python:3-slim", "redis": "redis:7"}


def visit(lab, node):
    page = http_get(lab, "switch", lab.address(node), 8080)
    greeting, number = re.fullmatch(r"(\w+), visitor (\d+), from .*", page).groups()
    return greeting, int(number)


def running(lab):
    return {vm["name"]: vm for vm in lab.json("n1", "stack", "ps", "counter") if vm["state"] == "running"}


def on_disk(lab):
    return {kind for kind in ("vms", "volumes") if any(lab.directory.glob(f"n?/**/{kind}/*"))}


def test_the_example_comes_up_is_updated_outlives_a_drain_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "counter"))
    archives = {name: debian.archive(name) for name in BASE_IMAGES}
    with running_lab(tmp_path, "--nodes", "3") as lab:
        assert "service counter_web would be created" in lab.ign("n1", "up", "--dry-run")
        for name, tag in BASE_IMAGES.items():
            lab.ign("n1", "load", "-i", archives[name])
            lab.ign("n1", "tag", f"{name}:debian", tag)

        lab.ign("n1", "up", "-d")
        assert [visit(lab, node) for node in lab.nodes] == [("Hello", 1), ("Hello", 2), ("Hello", 3)]
        first = running(lab)
        assert {name: vm["health"] for name, vm in first.items()} == dict.fromkeys(
            ("counter_redis.1", "counter_web.1", "counter_web.2"), "healthy"
        )
        assert list(first["counter_redis.1"]["addresses"]) == ["counter_back"]
        assert lab.ign("n2", "up", "-d") == "nothing differs\n"

        Path(".env").write_text("GREETING=Welcome\n")
        assert lab.ign("n2", "up", "-d") == "service counter_web updated: env\n"
        assert [visit(lab, node) for node in lab.nodes] == [("Welcome", 4), ("Welcome", 5), ("Welcome", 6)]
        redis = running(lab)["counter_redis.1"]
        assert redis["id"] == first["counter_redis.1"]["id"]

        lab.ign("n1", "node", "update", "--availability", "drain", redis["node"])
        eventually(lambda: redis["node"] not in {vm["node"] for vm in lab.json("n1", "ps")}, timeout=240)
        assert running(lab)["counter_redis.1"]["id"] == redis["id"]
        assert visit(lab, "n1") == ("Welcome", 7)

        # A new Redis has only the volume to go by.
        lab.ign("n1", "service", "update", "--force", "--update-monitor", "0s", "counter_redis")
        assert running(lab)["counter_redis.1"]["id"] != redis["id"]
        assert visit(lab, "n1") == ("Welcome", 8)

        assert on_disk(lab) == {"vms", "volumes"}
        lab.ign("n3", "down", "-v")
        for kind in ("stack", "service", "volume", "secret"):
            assert lab.json("n1", kind, "ls") == []
        assert [network["name"] for network in lab.json("n1", "network", "ls")] == ["default"]
        eventually(lambda: lab.json("n1", "ps", "-a") == [])
        eventually(lambda: not on_disk(lab))
        assert http_get(lab, "switch", lab.address("n1"), 8080) is None
