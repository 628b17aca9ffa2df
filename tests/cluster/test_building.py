"""Builds, kernels and signatures on a lab. The second node requires signed images in the last test."""

import json
import re
import signal
import subprocess

import pytest

from tests.compat.debian import CACHE
from tests.harness.lab import SMALL, running_lab
from tests.harness.waiting import eventually
from tests.unit.builds.projects import base_archive, write_project

HANGING = "FROM base\nCOPY Dockerfile /\nRUN echo begun; sleep 600"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("building"), "--nodes", "2") as lab:
        lab.ign("n1", "load", stdin=base_archive(with_tools=True))
        yield lab


def build(lab, context, tag, text, files=None):
    return lab.ign("n1", "build", "-t", tag, write_project(context, text, files)).strip()


def inventory(lab):
    return lab.get("n1", "/vms?all=1"), sorted(image["id"] for image in lab.get("n1", "/images"))


def test_run_happens_in_a_vm_and_is_cached(lab, tmp_path):
    text = """FROM base
        ARG WORD
        RUN echo "$WORD $http_proxy" > /made; cat /proc/1/comm /proc/net/route; cat /etc/resolv.conf
        VM_MEMORY 128
        CMD ["cat", "/made"]"""
    context = write_project(tmp_path, text)

    def attempt(word, proxy):
        flags = ("--build-arg", f"WORD={word}", "--build-arg", f"http_proxy={proxy}")
        done = lab.attempt("n1", "build", "-t", "app", *flags, context)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout, done.stderr.decode()

    first, output = attempt("one", "p")
    assert re.search(r"eth0\s+00000000", output) and "nameserver" in output
    assert lab.ign("n2", "run", "--name", "app", "--node", "n2", "app") == "one p\n"
    assert lab.vm("n1", "app")["memory_mib"] == 128
    lab.ign("n1", "rm", "app")
    again, output = attempt("one", "another")
    assert again == first and "nameserver" not in output
    assert attempt("two", "p")[0] != first


def test_a_failure_names_its_line_and_leaves_nothing(lab, tmp_path):
    before = inventory(lab)
    for command, reason in (("echo why >&2; exit 3", "exit code 3"), ('["nope"]', "nope")):
        done = lab.attempt("n1", "build", "-q", write_project(tmp_path, f"FROM base\n\nRUN {command}"))
        assert done.returncode == 1
        assert re.match(f"ign: .*Dockerfile:3: RUN: .*{reason}", done.stderr.decode().splitlines()[-1])
        assert inventory(lab) == before


@pytest.mark.long
@pytest.mark.parametrize("victim", [signal.SIGINT, signal.SIGKILL, "agent"])
def test_an_interrupted_build_leaves_nothing(lab, tmp_path, victim):
    before = inventory(lab)
    with lab.background("n1", "build", "-t", "never", str(write_project(tmp_path, HANGING))) as process:
        assert b"begun\n" in iter(process.stderr.readline, b"")
        if victim == "agent":
            lab.control("kill", "n1", "--agent-only")
            lab.control("start", "n1")
            lab.await_health()
        else:
            process.send_signal(victim)
        assert process.wait(30) != 0
    eventually(lambda: inventory(lab) == before)
    eventually(
        lambda: not [*lab.home("n1").glob("data/vms/*"), *lab.home("n1").glob("data/images/unfinished/*")]
    )


def second_kernel():
    """Debian's package of a newer series than the one that nodes boot."""
    CACHE.mkdir(exist_ok=True)
    if not list(CACHE.glob("linux-image-*.deb")):
        pattern = r"^linux-image-6\.12\..*-cloud-amd64-unsigned$"
        name = subprocess.check_output(["apt-cache", "search", "-n", pattern], text=True).split()[0]
        subprocess.run(["apt-get", "download", name], cwd=CACHE, check=True)
    return subprocess.check_output(["dpkg-deb", "--fsys-tarfile", next(CACHE.glob("linux-image-*.deb"))])


@pytest.mark.long
def test_a_vm_boots_its_images_kernel_and_moves_with_it(lab, tmp_path):
    build(lab, tmp_path / "k", "kernel:6.12", "FROM scratch\nADD k.tar /", {"k.tar": second_kernel()})
    build(lab, tmp_path / "a", "modern", "FROM base\nVM_KERNEL kernel:6.12")
    lab.ign("n1", "run", "-d", "--name", "modern", "--node", "n1", *SMALL, "modern", "sleep", "600")
    identity = lab.shell("n1", "modern", "uname -r; cat /proc/sys/kernel/random/boot_id")
    assert identity.startswith("6.12.")
    assert not lab.ign("n1", "run", "--rm", "--node", "n1", *SMALL, "base", "uname", "-r").startswith("6.12.")
    lab.ign("n1", "migrate", "modern", "--to", "n2")
    assert lab.shell("n1", "modern", "uname -r; cat /proc/sys/kernel/random/boot_id") == identity
    assert "used by VM modern" in lab.refusal("n1", "rmi", "kernel:6.12")
    lab.ign("n1", "rm", "-f", "modern")
    assert "gives no kernel" in lab.refusal("n1", "run", "--kernel", "base", *SMALL, "base")


@pytest.mark.long
def test_a_node_that_requires_signatures_says_why_it_refuses(lab, tmp_path):
    key = tmp_path / "key"
    public = lab.ign("n1", "trust", "keygen", "-o", key).strip()
    with (lab.home("n2") / "ignited.toml").open("a") as config:
        config.write(f'\n[security]\nrequire_signed_images = true\ntrusted_keys = ["{public}"]\n')
    lab.stop_agent("n2")
    lab.control("start", "n2")
    lab.await_health()
    build(lab, tmp_path / "a", "guarded", 'FROM base\nCOPY Dockerfile /\nCMD ["sleep", "600"]')
    rootfs = json.loads(lab.ign("n1", "image", "inspect", "guarded"))[0]["rootfs"].removeprefix("sha256:")
    why = "node n2 requires signed images, and image guarded:latest is unsigned"

    assert why in lab.refusal("n1", "run", "--node", "n2", *SMALL, "guarded")
    assert why in lab.refusal("n2", "save", "-o", tmp_path / "out.tar", "guarded")
    lab.ign("n1", "run", "-d", "--name", "guarded", "--node", "n1", *SMALL, "guarded")
    assert why in lab.attempt("n1", "migrate", "guarded", "--to", "n2").stderr.decode()
    assert lab.vm("n1", "guarded")["node"] == "n1"
    on_n2 = ("--constraint", "node.hostname==n2")
    lab.ign("n1", "service", "create", "-d", "--name", "web", *on_n2, *SMALL, "guarded")
    eventually(lambda: why in lab.ign("n1", "service", "ps", "--no-trunc", "web"))
    assert not (lab.home("n2") / "data/images/sha256" / rootfs).exists()

    lab.ign("n1", "trust", "sign", "-k", key, "guarded")
    lab.ign("n1", "migrate", "guarded", "--to", "n2")
    eventually(lambda: lab.json("n1", "service", "ls")[0]["running"] == 1)
    done = lab.attempt("n2", "build", write_project(tmp_path / "b", "FROM guarded\nRUN true"))
    assert b"Dockerfile:2: RUN: node n2 requires signed images" in done.stderr and b"Step" not in done.stderr
