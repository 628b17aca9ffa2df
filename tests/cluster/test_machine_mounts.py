"""One guest with every kind of mount, and as many devices as a VM can have."""

import asyncio
import contextlib
import os
import socket
import subprocess
from pathlib import Path

import pytest

from agent.guest import BootContract, Interface, ProcessSpec, create_disk
from agent.guest.contract import GuestMount, HeldFile, held_file_fields, rewiring_fields
from agent.qemu import Share, disk_node, share_tag, spare_nic
from swarm.errors import InvalidInput
from tests.cluster.machine_rig import (
    connected,
    private_network,
    run,
    send,
    shell,
    squash,
)

SLEEP = ProcessSpec(["sleep", "3600"])
LISTING = "find . | sort | xargs stat -c '%n %F %a %u:%g %h %Y'"
SECRET = os.urandom(500 << 10).hex().encode()


@pytest.fixture(scope="module")
def image(rig, tmp_path_factory):
    tree = tmp_path_factory.mktemp("seeded") / "tree"
    subprocess.run(["cp", "-a", rig.busybox_image.with_suffix(""), tree], check=True)
    script = """
        mkdir -p srv/original/sub && cd srv/original
        echo content > sub/file; ln sub/file hard; ln -s sub/file soft; mkfifo pipe
        chown -hR 1000:50 .; chmod 4750 hard; chmod 2770 .; touch -d 2001-01-01 sub
        for name in seeded bare; do cp -a . ../$name; done; ln -s /srv/seeded ../link
        ln -s ../absent ../dangling
        mkdir -p ../../rw/named ../../rw/own; echo image | tee ../../rw/named/file > ../../rw/own/file
    """
    subprocess.run(["sh", "-ec", script], cwd=tree, check=True)
    return squash(tree)


async def volumes(rig, directory, count):
    paths = [directory / f"volume{number}" for number in range(count)]
    for path in paths:
        await create_disk(path, 32, rig.cache)
    return tuple(map(str, paths))


def holds(path, text):
    return subprocess.run(["grep", "-qF", text, path]).returncode != 1


def helpers_of(directory):
    """All that have its log as their output."""
    outputs = Path("/proc").glob("[0-9]*/fd/2")
    return [output for output in outputs if os.path.realpath(output).startswith(str(directory / "qemu.log"))]


async def test_every_kind_of_mount(rig, image, tmp_path):
    host = tmp_path / "a, host's"
    for name in ("rw", "ro", "rw/named", "rw/own"):
        (host / name).mkdir(parents=True)
        (host / name / "file").write_text(name)
    shares = (
        Share(str(host / "rw"), False),
        Share(str(host / "ro"), True),
        Share(str(host / "rw/file"), False),
    )
    mounts = [
        GuestMount("tmpfs", "/srv/bare/inner", size_mib=3),
        GuestMount("volume", "/srv/link", disk_node(1), seed=True),
        GuestMount("tmpfs", "/srv/dangling/inner"),
        GuestMount("volume", "/srv/bare", disk_node(2)),
        GuestMount("volume", "/new/place", disk_node(7), read_only=True, seed=True),
        GuestMount("bind", "/rw", share_tag(0)),
        GuestMount("volume", "/rw/named", disk_node(3), seed=True),
        GuestMount("anonymous", "/rw/own"),
        GuestMount("bind", "/ro", share_tag(1)),  # the guest believes that it may write
        GuestMount("bind", "/etc/single", share_tag(2)),
        GuestMount("file", "/srv/link/key", "secret0", read_only=True),
    ]
    disks = await volumes(rig, tmp_path, 7)
    with private_network():
        nics = tuple(spare_nic("mounts", card) for card in range(10))
        machine = await rig.launch(tmp_path, image=image, nics=nics, volumes=disks, shares=shares)
    try:
        async with connected(machine.guest_socket) as guest:
            await guest.configure(held_file_fields(HeldFile("secret0", SECRET, 1000, 50, 0o440)))
            await guest.boot(BootContract("mounts", SLEEP, mounts=mounts))

            seeded = await shell(guest, f"cd /srv/seeded; {LISTING} | grep -v '^./key'")
            original = await shell(guest, f"cd /srv/original; {LISTING}")
            assert seeded.split("\n")[1:] == original.split("\n")[1:]
            assert seeded.startswith(". directory 2770 1000:50")
            assert await shell(guest, "cat /srv/seeded/soft; ls -A /srv/bare /new/place | xargs") == (
                "content\n/new/place: /srv/bare: inner\n"
            )
            assert await shell(guest, "stat -f -c '%T %b' /srv/bare/inner") == "tmpfs 768\n"
            assert await shell(guest, "stat -f -c %T /absent/inner") == "tmpfs\n"

            assert await shell(guest, "cat /rw/file /ro/file /etc/single") == "rwrorw"
            await shell(guest, "echo new > /rw/new; chown 7:8 /rw/new; echo more >> /etc/single")
            assert ((host / "rw/new").stat().st_uid, (host / "rw/file").read_text()) == (7, "rwmore\n")
            assert await shell(guest, "cd /rw; cat named/file own/file; rm own/file") == "image\nimage\n"
            assert (host / "rw/own/file").exists()
            for path in ("/ro/file", "/ro/new", "/new/place/new", "/srv/link/key"):
                assert b"Read-only" in (await run(guest, "sh", "-c", f"echo x >> {path}")).stderr, path

            assert (await run(guest, "cat", "/srv/link/key", user="app")).stdout == SECRET
            assert await shell(
                guest, "stat -c '%a %u:%g' /srv/link/key; sync; ls -A /dev | grep -c '^[.]' || :"
            ) == ("440 1000:50\n0\n")
            for disk in (tmp_path / "disk", *disks):
                assert not holds(disk, SECRET[:64])
            await check_rewiring(guest)
            assert len(helpers_of(tmp_path)) > len(shares)
    finally:
        await machine.kill()
    assert helpers_of(tmp_path) == []


async def check_rewiring(guest):
    def on(card):
        mac, gateway = f"02:00:00:00:01:0{card}", f"10.{card}.0.1"
        return Interface(mac, f"10.{card}.0.2/24", 1400, gateway, ["10.212.128.0/17"], card)

    async def rewire(*cards):
        await guest.configure(rewiring_fields(BootContract("mounts", SLEEP, list(map(on, cards)))))
        assert (await shell(guest, "ls /sys/class/net | grep eth || :")).split() == [
            f"eth{card}" for card in sorted(cards)
        ]
        assert await shell(guest, "grep -c '^10[.]' /etc/hosts || :") == f"{len(cards)}\n"

    async def way(destination):
        return (await shell(guest, f"ip route get {destination}")).split(" src ")[0].split()

    await rewire(0, 9)
    assert (await way("192.0.2.1"))[-4:] == ["via", "10.0.0.1", "dev", "eth0"]
    assert (await way("192.0.2.1 from 10.9.0.2"))[-4:] == ["via", "10.9.0.1", "dev", "eth9"]
    assert (await way("10.212.128.1 from 10.9.0.2"))[-3:] == ["10.9.0.2", "dev", "eth9"]
    fill = "fallocate -l 900M /big; cat /dev/zero > /more; sync; while echo x > /f$((i=i+1)); do :; done"
    await run(guest, "sh", "-c", f"ln /etc/hosts /kept; {fill}")  # so that removing it would free nothing
    await rewire(9, 3)
    assert (await way("192.0.2.1"))[-4:] == ["via", "10.9.0.1", "dev", "eth9"]
    await rewire()
    assert await shell(guest, "ip route; ip rule | grep 10[.] || :") == ""


@pytest.mark.parametrize(("path", "complaint"), [("missing", "No such file"), ("pipe", "only a directory")])
async def test_a_path_that_cannot_be_shared_is_named(rig, tmp_path, path, complaint):
    os.mkfifo(tmp_path / "pipe")
    shares = (Share(str(rig.busybox_image), True), Share(str(tmp_path / path), False))
    with pytest.raises(InvalidInput, match=f"{path}.*{complaint}"):
        await rig.launch(tmp_path / "vm", shares=shares)
    assert await asyncio.to_thread(os.listdir, tmp_path / "vm") == ["disk"]


@pytest.mark.long
async def test_an_fsync_reaches_the_hosts_disk_and_the_limit_counts_all_disks(rig, tmp_path):
    disks = await volumes(rig, tmp_path, 1)
    async with (
        rig.machine(tmp_path, volumes=disks, iops_limit=50) as machine,
        connected(machine.guest_socket) as guest,
    ):
        await guest.boot(BootContract("sync", SLEEP, mounts=[GuestMount("volume", "/data", disk_node(1))]))
        limits = {
            each["inserted"]["node-name"]: each["inserted"]
            for each in await machine._monitor.execute("query-block")
        }
        assert [(limits[node]["iops"], limits[node]["group"]) for node in ("writable", "volume1")] == [
            (50, "disks")
        ] * 2

        trace = tmp_path / "trace"
        tracing = ["strace", "-f", "-y", "-e", "fdatasync", "-o", trace, "-p", str(machine.process.pid)]
        tracer = await asyncio.create_subprocess_exec(*tracing, stderr=subprocess.PIPE)
        try:
            assert b"attached" in await tracer.stderr.readline()
            await shell(guest, "echo kept | dd of=/data/file conv=fsync")
        finally:
            tracer.terminate()
            await tracer.wait()
        assert f"<{disks[0]}>" in trace.read_text()


async def mirror_all(source, destination, disks):
    with socket.create_server(("127.0.0.1", 0)) as listener, contextlib.ExitStack() as connections:
        await destination.accept_disk(listener, len(disks))
        senders = {
            disk: connections.enter_context(socket.create_connection(listener.getsockname()))
            for disk in disks
        }
        async for _ in source.mirror_disk(senders):
            pass


@pytest.mark.long
async def test_a_move_of_several_disks_can_be_given_up_and_then_made(rig, tmp_path):
    async def launch(name, incoming):
        (tmp_path / name).mkdir()
        disks = await volumes(rig, tmp_path / name, 2)
        return await stack.enter_async_context(rig.machine(tmp_path / name, volumes=disks, incoming=incoming))

    mounts = [GuestMount("volume", f"/v{number}", disk_node(number)) for number in (1, 2)]
    disks = [tmp_path / "source" / name for name in ("disk", "volume0", "volume1")]
    async with contextlib.AsyncExitStack() as stack:
        source, doomed, destination = [
            await launch(name, name != "source") for name in ("source", "doomed", "new")
        ]
        async with connected(source.guest_socket) as guest:
            await guest.boot(BootContract("mover", SLEEP, mounts=mounts))
            await mirror_all(source, doomed, disks)
            await doomed.kill()
            await shell(guest, "echo one > /v1/file; sync")
            await source.abort_outgoing()
            await mirror_all(source, destination, disks)
            await shell(guest, "echo two > /v2/file; sync")
        await send(source, destination)
        await destination.resume()
        async with connected(destination.guest_socket) as guest:
            assert (
                await shell(guest, "echo 3 > /proc/sys/vm/drop_caches; cat /v1/file /v2/file") == "one\ntwo\n"
            )
