"""Images across a lab, with a registry on its switch."""

import gzip
import json
import os
import pty
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.compat.test_public_images import check_image
from tests.harness.lab import SMALL, running_lab
from tests.harness.machines import namespace, run_on
from tests.harness.waiting import eventually
from tests.unit.images.archives import SampleImage, digest, directory, file, oci_archive, symlink
from tests.unit.images.registries import docker_registry

pytestmark = pytest.mark.long

TOOLS = [
    file("bin/busybox", Path("/bin/busybox").read_bytes(), mode=0o755),
    *(symlink(f"bin/{name}", "busybox") for name in ("sh", "cat", "ls", "rm", "mkdir", "sleep", "id")),
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("images")
    with running_lab(scratch, "--nodes", "2") as lab:
        (route,) = json.loads(run_on(lab, "switch", "ip", "-json", "route", "get", lab.address("n1")))
        inside = ("ip", "netns", "exec", namespace(lab, "switch"))
        with docker_registry(scratch / "registry", route["prefsrc"], inside=inside) as lab.registry:
            lab.environment["DOCKER_CONFIG"] = str(scratch / "docker")
            for node in lab.nodes:
                with (lab.home(node) / "ignited.toml").open("a") as config:
                    config.write(f'\n[registries."{lab.registry.host}"]\nplain_http = true\n')
                lab.stop_agent(node)
                lab.control("start", node)
            lab.await_health()
            yield lab


def publish(lab, repository, *entries):
    """An image that prints its repository's name."""
    image = SampleImage([TOOLS, [file("name", repository.encode()), *entries]], run={"Cmd": ["cat", "/name"]})
    archive, name = lab.directory.with_name("published.tar"), f"{lab.registry.host}/{repository}:1"
    archive.write_bytes(oci_archive(image))
    copy = ("skopeo", "--insecure-policy", "copy", "--dest-tls-verify=false")
    run_on(lab, "switch", *copy, f"oci-archive:{archive}", f"docker://{name}")
    return name, image


def blobs(lab, node):
    return set((lab.home(node) / "data/images/sha256").iterdir())


def test_a_restored_image_is_still_the_original(tmp_path):
    """It comes first, so that its lab is gone before the shared one starts."""
    image = SampleImage([[file("a", b"one")], [file("b", b"two")]])
    with running_lab(tmp_path, "--nodes", "2", "--no-swarm") as lab:
        lab.ign("n1", "swarm", "init")
        lab.ign("n1", "load", stdin=oci_archive(image))
        saved = lab.attempt("n1", "save", "sample").stdout
        assert gzip.compress(image.tars[1], 1, mtime=0) in saved
        lab.ign("n1", "swarm", "backup", "-o", tmp_path / "backup")
        lab.refusal("n2", "swarm", "restore", "--advertise-addr", "no-such-link", tmp_path / "backup")
        eventually(lambda: blobs(lab, "n2") == set())
        lab.ign("n2", "swarm", "restore", tmp_path / "backup")
        assert lab.attempt("n2", "save", "sample").stdout == saved


def test_run_and_service_create_pull_what_is_missing(lab):
    name, _ = publish(lab, "first")
    assert "no such image" in lab.refusal("n1", "run", "--pull", "never", name)
    done = lab.attempt("n1", "run", "--rm", "--node", "n2", *SMALL, name)
    assert (done.returncode, done.stdout) == (0, b"first")
    assert done.stderr.decode().startswith(f"Unable to find image '{name}' locally\n")
    asked = len(lab.registry.requests())
    assert lab.attempt("n2", "run", "--rm", *SMALL, name).stderr == b""
    assert len(lab.registry.requests()) == asked

    name, _ = publish(lab, "second")
    lab.ign("n2", "service", "create", "--name", "pulled", *SMALL, name, "sleep", "1000")
    assert "used by service pulled" in lab.refusal("n1", "rmi", name)
    lab.ign("n1", "service", "rm", "pulled")


def test_the_check_for_public_images_passes_a_good_one(lab):
    check_image(lab, publish(lab, "public")[0])


def test_a_name_that_leads_nowhere_costs_one_line(lab):
    assert "does not have none:latest" in lab.refusal("n1", "run", f"{lab.registry.host}/none")
    assert run_on(lab, "n1", "ip", "route", "show", "default") == ""
    assert "no such image: 'nope', and this node has no route" in lab.refusal("n1", "run", "nope")


def test_a_terminal_gets_progress_bars(lab):
    name, _ = publish(lab, "bars", file("bulk", os.urandom(1 << 20)))
    ours, theirs = pty.openpty()
    environment = {
        **lab.environment,
        "IGN_HOST": lab.nodes["n1"]["socket"],
        "TERM": "xterm",
        "COLUMNS": "120",
    }
    shown = b""
    with subprocess.Popen([lab.program, "pull", name], env=environment, stdout=theirs, stderr=theirs) as pull:
        os.close(theirs)
        with pytest.raises(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while True:
                shown += terminal.read(65536)
    assert pull.returncode == 0 and b"Downloading [" in shown and b" / 1.0 MiB" in shown


def test_two_nodes_that_pull_at_once_download_and_convert_once(lab):
    name, image = publish(lab, "raced", file("bulk", os.urandom(8 << 20)))
    before = len(lab.registry.requests())
    with ThreadPoolExecutor() as threads:
        pulls = list(threads.map(lambda node: lab.attempt(node, "pull", name), lab.nodes))
    assert [done.returncode for done in pulls] == [0, 0]
    assert sum(b"Converting" in done.stderr for done in pulls) == 1
    fetched = [
        line for line in lab.registry.requests()[before:] if line.startswith("GET") and "/blobs/" in line
    ]
    assert len(fetched) == len(set(fetched)) and f"GET /v2/raced/blobs/{digest(image.config)}" in fetched


def test_a_damaged_image_is_replaced_from_a_peer_then_from_the_registry(lab):
    name, _ = publish(lab, "fragile")
    before = {node: blobs(lab, node) for node in lab.nodes}

    def damage(node):
        for path in blobs(lab, node) - before[node]:
            path.write_bytes(path.read_bytes()[:-1] + b"\x55")

    for node in lab.nodes:
        lab.ign(node, "pull", name)
    for damaged, asks_registry in ((["n2"], False), (["n1", "n2"], True)):
        asked = len(lab.registry.requests())
        for node in damaged:
            damage(node)
        assert lab.ign("n1", "run", "--rm", "--node", "n2", *SMALL, name) == "fragile"
        assert (len(lab.registry.requests()) > asked) == asks_registry


@pytest.mark.parametrize("is_running", [True, False])
def test_commit_keeps_files_and_settings(lab, is_running):
    name, _ = publish(lab, "base", directory("old"), file("old/file"))
    script = "rm -r /old /name; mkdir /old; echo $A >/old/new; echo ready" + "; sleep 1000" * is_running
    lab.ign(
        "n1", "run", "-d", "--name", "source", "--node", "n2", "-e", "A=1", *SMALL, name, "sh", "-c", script
    )
    eventually(lambda: lab.ign("n1", "logs", "source"))
    eventually(lambda: lab.vm("n1", "source")["state"] == ("running" if is_running else "exited"))
    assert "cannot apply 'RUN true'" in lab.refusal("n1", "commit", "-c", "RUN true", "source")

    made = f"{lab.registry.host}/made:1"
    changes = ("-c", "CMD ls /old /name; cat /old/new; echo $A $B; id -u", "-c", "ENV B=2", "-c", "USER 7")
    image_id = lab.ign("n1", "commit", "-m", "why", "-a", "me", *changes, "source", made).strip()
    lab.ign("n1", "rm", "-f", "source")
    lab.ign("n2", "push", made)
    assert f"Deleted: {image_id}" in lab.ign("n2", "rmi", made)
    done = lab.attempt("n1", "run", "--name", "copy", *SMALL, made)
    assert done.stdout == b"/old:\nnew\n1\n1 2\n7\n" and b"/name: No such file" in done.stderr
    assert lab.json("n1", "image", "inspect", made)[0]["id"] == image_id
    lab.ign("n1", "rm", "copy")
    lab.ign("n1", "rmi", made)


def test_every_node_frees_removed_images_even_one_that_was_away(lab):
    name, _ = publish(lab, "last")
    for node in lab.nodes:
        lab.ign(node, "pull", name)
    eventually(lambda: lab.json("n1", "ps", "-a") == [])
    away = lab.others(lab.leader("n1"))[0]
    (present,) = lab.others(away)
    lab.stop_agent(away)
    lab.ign(present, "image", "prune", "--all", "--force")
    eventually(lambda: blobs(lab, present) == set())
    assert blobs(lab, away)
    lab.control("start", away)
    eventually(lambda: blobs(lab, away) == set())
