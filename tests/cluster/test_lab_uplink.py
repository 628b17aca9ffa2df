"""`ign lab up --uplink`, on a make-believe host: namespaces with their own /etc and /run/netns."""

import contextlib
import subprocess
from pathlib import Path

import dns.message
import dns.rrset
import pytest

from tests.cluster.namespaces import ECHO_PORT, Namespace, in_background
from tests.harness.lab import IGN, Lab, running_lab
from tests.harness.workloads import start_vm

HOST, WORLD = "198.51.100.1", "198.51.100.2"
PRIVATE_FILES = """
mkdir -p work /run/netns
mount -t tmpfs tmpfs /run/netns
mount -t tmpfs tmpfs work
mkdir work/upper work/work
mount -t overlay -o lowerdir=/etc,upperdir=work/upper,workdir=work/work overlay /etc
rm -f /etc/resolv.conf
echo nameserver 127.0.0.53 > /etc/resolv.conf
echo ready
read until_the_end
"""


def serve_names(host):
    """As systemd's resolver does, on loopback and to loopback alone."""

    def answer():
        while True:
            query, sender = server.recvfrom(512)
            reply = dns.message.make_response(dns.message.from_wire(query))
            if reply.question[0].rdtype == dns.rdatatype.A:
                reply.answer.append(dns.rrset.from_text("shop.example.", 60, "IN", "A", WORLD))
            if sender[0].startswith("127."):
                server.sendto(reply.to_wire(), sender)

    server = host.udp("127.0.0.53", 53)
    server.settimeout(120)
    in_background(answer)


@pytest.fixture
def host(tmp_path):
    with contextlib.ExitStack() as cleanup:
        host, world = Namespace("host", cleanup), Namespace("world", cleanup)
        host.ip(
            f"link add out up type veth peer in netns {world.path}",
            f"address add {HOST}/24 dev out",
            f"route add default via {WORLD}",
        )
        world.ip(f"address add {WORLD}/24 dev in", "link set in up", f"route add default via {HOST}")
        world.serve_echo()
        serve_names(host)
        with host.entered():
            command = ["unshare", "--mount", "sh", "-ec", PRIVATE_FILES]
            holder = subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        cleanup.enter_context(holder)
        assert holder.stdout.readline() == b"ready\n"
        host.world, host.root, host.ign = world, f"/proc/{holder.pid}/root", tmp_path / "ign"
        host.ign.write_text(f'#!/bin/sh\nexec nsenter --target {holder.pid} --net --mount {IGN} "$@"\n')
        host.ign.chmod(0o755)
        yield host


@pytest.mark.long
def test_an_uplink_leads_out_and_in_and_leaves_nothing_behind(host, tmp_path):
    before = host.links().keys()
    with running_lab(tmp_path, "--nodes", "1", "--uplink", program=str(host.ign)) as lab:
        lab.load_sample_image()
        start_vm(
            lab,
            "n1",
            "web",
            f"nc -ll -p {ECHO_PORT} -e sh -c 'echo web guest; cat'",
            "-p",
            f"8080:{ECHO_PORT}",
        )
        call = f"echo | timeout 20 busybox nc shop.example {ECHO_PORT}"
        assert lab.control("exec", "n1", "--", "sh", "-c", call).split() == ["world", HOST]
        assert lab.shell("n1", "web", call).split() == ["world", HOST]
        assert host.call(lab.address("n1"), 8080).server == "web"
        with pytest.raises(TimeoutError):
            host.world.call(lab.address("n1"), 8080, patience=0.5)
        second = Lab(tmp_path / "second", program=str(host.ign))
        with pytest.raises(AssertionError, match="take down the other lab"):
            second.control("up", "--nodes", "1", "--uplink")
    assert host.links().keys() == before
    assert host.run("nft", "list ruleset") == ""
    assert not list(Path(host.root, "etc/netns").glob("ign-*"))
