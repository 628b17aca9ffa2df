"""Real programs from real images, with their own clients."""

import contextlib
import struct
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.compat import debian
from tests.harness.lab import running_lab
from tests.harness.machines import http_get, namespace
from tests.harness.waiting import eventually
from tests.unit.images import archives
from tests.unit.images.archives import directory, entry, file, hard_link, opaque, symlink, whiteout

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]  # the first run builds the images


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("compat"), "--nodes", "2") as lab:
        yield lab


@contextlib.contextmanager
def serving(lab, name, port, *flags):
    lab.ign("n1", "load", "-i", debian.archive(name))
    lab.ign(
        "n1", "run", "-d", "--name", name, "--node", "n1", "-p", f"{port}:{port}", *flags, f"{name}:debian"
    )
    try:
        yield
    finally:
        print(lab.attempt("n1", "logs", name))
        lab.ign("n1", "rm", "-f", name)


def teleport(lab, name):
    lab.ign("n1", "migrate", name, "--to", "n2")
    assert lab.vm("n1", name)["node"] == "n2"


def client(lab, *command):
    """What it prints on a machine outside the swarm, or None if it fails."""
    inside = ["ip", "netns", "exec", namespace(lab, "switch")]
    done = subprocess.run([*inside, *command], capture_output=True, text=True, timeout=120)
    return done.stdout.strip() if done.returncode == 0 else None


def test_nginx_serves_logs_and_stops(lab):
    with serving(lab, "nginx", 80, "--memory", "256m"):
        assert "Welcome to nginx" in eventually(lambda: http_get(lab, "switch", lab.address("n1"), 80))
        teleport(lab, "nginx")
        assert "Welcome to nginx" in eventually(lambda: http_get(lab, "switch", lab.address("n1"), 80))
        eventually(lambda: lab.ign("n1", "logs", "nginx").count('"GET / HTTP/1.0" 200') >= 2)
        lab.ign("n1", "stop", "nginx")
        assert lab.vm("n1", "nginx")["exit_code"] == 0


def test_redis_keeps_what_it_holds_in_memory(lab):
    def redis(*words):
        return client(lab, "redis-cli", "-h", lab.address("n1"), *words)

    with serving(lab, "redis", 6379, "--memory", "256m"):
        eventually(lambda: redis("ping") == "PONG")
        assert redis("incrby", "count", "41") == "41"
        teleport(lab, "redis")
        assert (redis("incr", "count"), redis("save")) == ("42", "OK")


def test_postgres_runs_unprivileged_and_takes_its_volume_along(lab):
    def query(sql):
        target = f"host={lab.address('n1')} user=postgres connect_timeout=5"
        return client(lab, "psql", "-XqAt", target, "-c", sql)

    volume = ("-v", "rows:/var/lib/postgresql/data")
    with serving(lab, "postgres", 5432, *volume):
        eventually(lambda: query("select 1"), timeout=300, interval=0.5)
        assert lab.ign("n1", "exec", "postgres", "id", "-un") == "postgres\n"
        assert query("create table t as select generate_series(1, 1000) n; select count(*) from t") == "1000"
        teleport(lab, "postgres")
        assert query("insert into t values (1); select sum(n) from t") == "500501"
        lab.ign("n1", "stop", "-t", 60, "postgres")
        assert lab.vm("n1", "postgres")["exit_code"] == 0
    lab.ign("n1", "run", "-d", "--name", "again", "-p", "5432:5432", *volume, "postgres:debian")
    assert eventually(lambda: query("select sum(n) from t"), interval=0.5) == "500501"
    lab.ign("n1", "rm", "-f", "again")


def test_an_image_of_one_static_binary_runs(lab):
    binary = file("echo", Path("/bin/busybox").read_bytes(), mode=0o755)
    image = archives.SampleImage([[binary]], names=["static:1"], run={"Entrypoint": ["/echo"]})
    lab.ign("n1", "load", stdin=archives.oci_archive(image))
    assert lab.ign("n1", "run", "--rm", "static:1", "hi") == "hi\n"


BIND_SERVICE = struct.pack("<5I", 0x02000001, 1 << 10, 0, 0, 0)
LONG = "odd/" + "n" * 255
ODD_LAYERS = [
    [
        directory("odd", 0o2775, uid=5, gid=6, xattrs={"user.note": b"\xff\0"}),
        file("odd/capable", b"x", mode=0o755, xattrs={"security.capability": BIND_SERVICE}),
        file("odd/setuid", b"y", mode=0o4711, uid=70_000, gid=80_000, mtime=86400),
        hard_link("odd/twin", "odd/setuid"),
        file(LONG, b"long"),
        file("odd/caf\udce9", b"latin-1"),
        symlink("odd/far", "../" * 3 + "x/" * 100),
        entry("odd/pipe", tarfile.FIFOTYPE),
        entry("odd/device", tarfile.CHRTYPE, devmajor=1, devminor=3),
        file("list_tree.py", Path(__file__).with_name("list_tree.py").read_bytes()),
    ],
    [
        whiteout("usr/share/doc"),
        directory("usr/share/locale", 0o700),
        opaque("usr/share/locale"),
        file("usr/share/locale/only", b"one"),
        hard_link("odd/late", LONG),
        file("lib/through-a-symlink", b"z"),
        file("mnt", b"was a directory"),
    ],
]


def test_python_runs_and_sees_the_tree_that_umoci_unpacks(lab, tmp_path):
    layout, image = tmp_path / "layout", f"{tmp_path}/layout:python:debian"
    layout.mkdir()
    debian.run("tar", "-C", layout, "-xf", debian.archive("python"))
    for layer in ODD_LAYERS:
        (tmp_path / "layer.tar").write_bytes(archives.tar(layer))
        debian.run("umoci", "raw", "add-layer", "--image", image, tmp_path / "layer.tar")
    debian.run("tar", "-C", layout, "-cf", tmp_path / "image.tar", ".")
    lab.ign("n1", "load", "-i", tmp_path / "image.tar")
    seen = lab.ign("n1", "run", "--rm", "python:debian", "python3", "-B", "/list_tree.py", "/").splitlines()

    debian.run("umoci", "raw", "unpack", "--image", image, tmp_path / "root")
    expected = debian.run(sys.executable, tmp_path / "root/list_tree.py", tmp_path / "root").splitlines()
    assert len(expected) > 3000 and any("security.capability" in line for line in expected)
    assert set(seen) == set(expected)
