"""Secrets and configs on a lab: who sees them, and where they never are."""

import base64
import os
import subprocess

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import processes
from tests.harness.services import service
from tests.harness.waiting import eventually

PASSWORD = os.urandom(24).hex().encode()
GRANTS = ("--secret", "password", "--secret", "source=password,target=/etc/key,uid=7,gid=8,mode=0400")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("secrets"), "--nodes", "2", "--no-swarm") as lab:
        lab.ign("n1", "swarm", "init")
        lab.load_sample_image()
        lab.ign("n1", "secret", "create", "password", "-", stdin=PASSWORD)
        lab.ign("n1", "config", "create", "site", "-", stdin=b"\xef\xbb\xbfas it is\r\n")
        join(lab, "n2", "n1")
        yield lab


def join(lab, node, member):
    invitation = lab.get(member, "/swarm/join-token")
    lab.ign(node, "swarm", "join", "--token", invitation["token"], invitation["address"])


def test_a_secret_reaches_the_guests_memory_and_nothing_else(lab, tmp_path):
    where = ("--constraint", "node.hostname==n2", "--disk-size", "32m")
    with service(lab, "app", *GRANTS, "--config", "source=site,target=/etc/site.conf", *where):
        seen = lab.shell("n1", "app.1", "cat /run/secrets/password; echo; stat -c '%u %g %a' /etc/key; sync")
        assert seen.splitlines() == [PASSWORD.decode(), "7 8 400"]
        assert (
            lab.shell("n1", "app.1", "stat -f -c %T /run/secrets/password /etc/key").split() == ["tmpfs"] * 2
        )
        assert (
            lab.attempt("n1", "exec", "app.1", "cat", "/etc/site.conf").stdout == b"\xef\xbb\xbfas it is\r\n"
        )
        assert "in use by app" in lab.refusal("n2", "secret", "rm", "password")

        lab.ign("n2", "swarm", "backup", "-o", tmp_path / "backup")
        forms = [PASSWORD.decode(), base64.b64encode(PASSWORD).decode()]
        search = ["grep", "-rlaF", "-D", "skip", *(f"-e{form}" for form in forms), lab.directory, tmp_path]
        assert subprocess.run(search, capture_output=True).stdout == b""
        shown = [line for node in lab.nodes for line in processes(lab, node).values()]
        for words in ("secret ls", "secret inspect password", "inspect app app.1", "ps"):
            shown.append(lab.ign("n2", *words.split(), "--json"))
        shown.append(lab.ign("n2", "events", "--since", "1h", "--until", "0s"))
        assert not any(form in text for form in forms for text in shown)


def test_what_a_removed_service_used_can_be_removed_at_once(lab):
    lab.ign("n1", "secret", "create", "brief", "-", stdin=b"x")
    lab.ign("n1", "network", "create", "brief")
    lab.ign(
        "n1", "service", "create", "--name", "brief", "--secret", "brief", "--network", "brief", *SMALL, IMAGE
    )
    for kind in ("service", "network", "secret"):
        lab.ign("n2", kind, "rm", "brief")


@pytest.mark.long
def test_a_backup_gives_its_secrets_only_to_whoever_has_the_unlock_key(lab, tmp_path):
    reading = ("run", "--rm", *SMALL, "--secret", "password", IMAGE, "cat", "/run/secrets/password")
    key = lab.ign("n2", "swarm", "unlock-key", "-q")
    lab.ign("n1", "swarm", "backup", "-o", tmp_path / "backup")
    for node in ("n2", "n1"):
        lab.ign(node, "swarm", "leave", "--force")
    lab.ign("n1", "swarm", "restore", "-i", tmp_path / "backup")
    assert "ign swarm unlock" in lab.refusal("n1", *reading)
    assert "another swarm" in lab.refusal("n1", "swarm", "unlock", stdin=b"IGNITEKEY-1-" + b"0" * 64)
    lab.ign("n1", "swarm", "unlock", stdin=key.encode())
    join(lab, "n2", "n1")
    eventually(lambda: lab.members("n1")["n2"]["state"] == "ready")
    assert lab.ign("n2", reading[0], "--node", "n2", *reading[1:]) == PASSWORD.decode()
