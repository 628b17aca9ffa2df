"""Terminals, the freezer, the socket survey and init's helpers, in one shared guest."""

import contextlib
import io
import json
import os
import random
import secrets
import signal
import socket
import subprocess
import tarfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.guest import WORKLOAD, BootContract, Interface, ProcessSpec, StartFailed
from agent.guest.helpers import Helper, Job
from agent.qemu import Nic
from cli.packing import pack
from cli.unpacking import unpack
from swarm.api.streams import archive_name
from swarm.errors import Conflict
from tests.cluster.machine_rig import (
    IDLE,
    PATIENCE,
    Transcript,
    build_rig,
    connected,
    eventually,
    ip,
    private_network,
    run,
    shell,
    start,
)

CONTRACT = BootContract(
    "inside",
    ProcessSpec(["sh", "-c", "tty; exec cat"], stdin=True, tty=True),
    [Interface("02:00:00:00:00:0a", "10.0.0.2/24", 1500)],
)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """The guest's socket, and a TCP socket that can reach the guest."""
    rig, directory = build_rig(tmp_path_factory.getbasetemp()), tmp_path_factory.mktemp("inside")

    with contextlib.ExitStack() as stack:
        with private_network():
            ip("tuntap add tap0 mode tap", "address add 10.0.0.1/24 dev tap0", "link set tap0 up")
            path = stack.enter_context(rig.booted(directory, CONTRACT, (Nic("tap0", "02:00:00:00:00:01"),)))
            neighbour = stack.enter_context(socket.socket())
        yield path, neighbour


@pytest.fixture
async def guest(shared):
    async with connected(shared[0]) as guest:
        yield guest


async def start_helper(guest, job, *paths, **options):
    transcript = Transcript(secrets.randbits(62) + 1)
    await guest.start_exec(transcript.process_id, Helper(job, tuple(map(os.fsencode, paths)), **options))
    return transcript


async def helper(guest, job, *paths, data=b"", **options):
    transcript = await start_helper(guest, job, *paths, **options)
    await guest.write_input(transcript.process_id, 0, data)
    await guest.close_input(transcript.process_id)
    await transcript.follow(guest)
    await guest.release(transcript.process_id)
    return transcript


async def output_of(guest, job, *paths, **options):
    transcript = await helper(guest, job, *paths, **options)
    assert transcript.code == 0, transcript.stderr
    return transcript.stdout


async def commands(guest):
    return {
        p["command"].replace("\0", " ").strip(): p for p in json.loads(await output_of(guest, Job.PROCESSES))
    }


async def test_a_terminal_has_a_size_an_owner_and_a_foreground(guest):
    script = """
        echo $TERM > /dev/stderr; stty size; trap 'stty size' WINCH; echo ready
        while :; do sleep 0.05; done
    """
    session = await start(guest, "sh", "-c", script, stdin=True, tty=True, size=(31, 101), user="app")
    await session.follow(guest, lambda seen: b"ready\r\n" in seen.stdout)
    await guest.resize(session.process_id, (50, 132))
    await session.follow(guest, lambda seen: b"132\r\n" in seen.stdout)
    await guest.write_input(session.process_id, 0, b"\x03")
    await session.follow(guest)
    assert session.stdout.startswith(b"xterm\r\n31 101\r\nready\r\n50 132\r\n")
    assert (session.code, session.stderr) == (128 + signal.SIGINT, b"")


@pytest.mark.parametrize("background", ["", "trap '' HUP; sleep 3600 &"])
async def test_a_terminal_gives_all_its_output_at_the_end(guest, background):
    seen = await run(guest, "sh", "-c", f"{background} head -c 200000 /dev/zero; exit 7", tty=True)
    assert (len(seen.stdout), seen.code) == (200_000, 7)


async def test_the_workload_has_a_terminal_and_its_newest_writer_wins(guest):
    await guest.write_input(WORKLOAD, 0, b"one\n", writer=1)
    await guest.write_input(WORKLOAD, 0, b"two\n", writer=2)
    with pytest.raises(Conflict, match="another writer"):
        await guest.write_input(WORKLOAD, 4, b"three\n", writer=1)
    log = await Transcript(WORKLOAD).follow(guest, lambda log: log.stdout.count(b"two") == 2)
    assert sorted(log.stdout.split()) == [b"/dev/pts/0", b"one", b"one", b"two", b"two"]


async def test_a_whole_group_can_be_killed(guest):
    check = await start(guest, "sh", "-c", "sleep 3001 & sleep 3002 & echo; wait")
    await check.follow(guest, lambda seen: seen.stdout)
    await guest.signal(check.process_id, signal.SIGKILL, group=True)
    assert (await check.follow(guest)).code == 137
    await shell(guest, "while ps | grep -q 'sleep 300[12]'; do sleep 0.02; done")


async def size_of(guest, path):
    with tarfile.open(fileobj=io.BytesIO(await output_of(guest, Job.PACK, path, "file"))) as archive:
        return archive.next().size


@contextlib.asynccontextmanager
async def ticking(guest, path, prelude=""):
    """Yields a test of whether the process is still writing."""
    script = f"""
        {prelude} trap 'echo noticed' CONT; echo > {path}; echo
        while :; do echo >> {path}; /bin/true; done
    """
    ticker = await start(guest, "sh", "-c", script)
    await ticker.follow(guest, lambda seen: seen.stdout)

    async def ticks():
        before = await size_of(guest, path)
        await commands(guest)
        return await size_of(guest, path) > before

    try:
        yield ticks
    finally:
        await guest.signal(ticker.process_id, signal.SIGKILL, group=True)
    assert ((await ticker.follow(guest)).code, ticker.stdout) == (137, b"\n")


@pytest.mark.parametrize("prelude", ["", "cd /sys/fs/cgroup; mkdir -p a/b; echo $$ > a/b/cgroup.procs;"])
async def test_freezing_is_unseen_and_repeatable_and_sigkill_overrides_it(guest, prelude):
    try:
        async with ticking(guest, "/tmp/ticks", prelude) as ticks:
            for _ in range(2):
                await guest.set_frozen(True)
            assert not await ticks()
            with pytest.raises(StartFailed, match="paused"):
                await run(guest, "true")
            for _ in range(2):
                await guest.set_frozen(False)
            await eventually(ticks)
            assert "ignite" not in await shell(guest, "cat /proc/[0-9]*/cgroup || true; ls /sys/fs/cgroup")
            await guest.set_frozen(True)
    finally:
        await guest.set_frozen(False)


async def test_a_pause_spares_init_wherever_it_was_moved_and_what_the_workload_froze_stays_so(guest):
    groups = "cd /sys/fs/cgroup;"
    await shell(guest, f"{groups} mkdir all own; echo 1 > own/cgroup.freeze; echo 1 > all/cgroup.procs")
    await guest.set_frozen(True)
    await guest.set_frozen(False)
    assert await shell(guest, f"{groups} cat all/cgroup.freeze own/cgroup.freeze; rmdir all own") == "0\n1\n"


async def test_a_helpers_pause_ends_with_the_helper(guest):
    await shell(guest, "head -c 2000000 /dev/zero > /tmp/more-than-is-buffered")
    async with ticking(guest, "/tmp/ticks") as ticks:
        unread = await start_helper(guest, Job.CHANGES, pause=True)
        await guest.set_frozen(False)
        assert not await ticks()
        await guest.release(unread.process_id)
        await eventually(ticks)
    await shell(guest, "rm /tmp/more-than-is-buffered")


async def test_sockets_count_only_what_comes_from_outside(guest, shared):
    async def has_busy(count):
        return (await guest.sockets()).busy == count

    await shell(
        guest, "for at in 0.0.0.0:81 [::]:82 127.0.0.1:83 [::1]:84 10.0.0.2:85; do httpd -p $at; done"
    )
    for address in ("127.0.0.1", "10.0.0.2"):
        await start(guest, "nc", address, "82", stdin=True)
    await shell(guest, "until [ $(netstat -tn | grep -c ESTABLISHED) = 4 ]; do sleep 0.02; done")
    sockets = await guest.sockets()
    assert (sockets.listening, sockets.busy) == ({81, 82, 85}, 0)
    await shell(guest, "head -c 3000000 /dev/zero > /dev/shm/big; httpd -p 86 -h /dev/shm")
    neighbour = shared[1]
    neighbour.settimeout(PATIENCE)
    neighbour.connect(("10.0.0.2", 86))
    await eventually(lambda: has_busy(1))
    neighbour.sendall(b"GET /big HTTP/1.0\r\n\r\n")
    assert neighbour.recv(1)
    assert await has_busy(1)
    while neighbour.recv(1 << 20):
        pass
    await eventually(lambda: has_busy(0))


def odd_tree(top):
    deep = top / ("d" * 200) / ("e" * 200)
    deep.mkdir(parents=True)
    (deep / os.fsdecode(b"\xff\n\xc3\xa9")).write_bytes(random.Random(1).randbytes(300_001))
    (top / "empty").touch()
    (top / "setuid").write_text("x")
    os.chown(top / "setuid", 3_000_000, 44)
    (top / "setuid").chmod(0o4751)
    (top / "twin").hardlink_to(top / "setuid")
    (top / "link").symlink_to("/nowhere/" + "x" * 150)
    os.mkfifo(top / "fifo")
    (top / "closed").mkdir(0o500)
    for path in (top, *top.rglob("*")):
        os.utime(path, (1e9, 1e9), follow_symlinks=False)
    return top


def listing(top):
    return subprocess.check_output(
        "find -printf '%p %y %m %U:%G %n %T@ %l\\0' -type f -exec cksum {} + | sort -z", shell=True, cwd=top
    )


async def test_a_tree_goes_in_and_comes_out_unchanged(guest, tmp_path):
    tar = b"".join(pack(str(odd_tree(tmp_path / "odd")), "odd"))
    await output_of(guest, Job.UNPACK, "/tmp/renamed", data=tar, is_one_item=True, keep_owners=True)
    tar = await output_of(guest, Job.PACK, "/tmp/renamed", "renamed")
    unpack(iter([tar]), "renamed", str(tmp_path), keep_owners=True)
    assert listing(tmp_path / "renamed") == listing(tmp_path / "odd")


@pytest.mark.parametrize("style", ["gnu", "pax"])
async def test_init_and_gnu_tar_read_each_other(guest, tmp_path, style):
    odd_tree(tmp_path / "odd")
    tar = subprocess.check_output(["tar", "-c", f"--format={style}", "-C", tmp_path, "./odd"])  # noqa: ASYNC221
    await shell(guest, f"mkdir /tmp/{style}")
    await output_of(guest, Job.UNPACK, f"/tmp/{style}", data=tar, keep_owners=True)
    tar = await output_of(guest, Job.PACK, f"/tmp/{style}/odd", "back")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=tar, check=True)  # noqa: ASYNC221
    assert listing(tmp_path / "back") == listing(tmp_path / "odd")


@pytest.mark.parametrize(
    ("source", "destination", "outcome"),
    [
        ("dir/file", "new", "new"),
        ("dir/file", "new/", "No such file"),
        ("dir/file", "old-file", "old-file"),
        ("dir/file", "old-file/", "Not a directory"),
        ("dir/file", "old-dir", "old-dir/file"),
        ("dir/file", "missing/new", "No such file"),
        ("dir/file", "dangling", "old-dir/target"),
        ("dir/file", "fifo", "nor a regular file"),
        ("dir", "new/", "new/file"),
        ("dir", "old-file", "Not a directory"),
        ("dir", "old-dir", "old-dir/dir/file"),
        ("dir/.", "old-dir", "old-dir/file"),
        ("dir/.", "new/.", "new/file"),
    ],
)
async def test_dockers_rules_for_the_destination(guest, tmp_path, source, destination, outcome):
    (tmp_path / "dir").mkdir()
    (tmp_path / "dir/file").write_text("copied")
    os.chown(tmp_path / "dir/file", 5, 5)
    place = f"/tmp/{secrets.token_hex(4)}"
    await shell(
        guest, f"mkdir -p {place}/old-dir; cd {place}; echo > old-file; ln -s old-dir/target dangling"
    )
    await shell(guest, f"mkfifo {place}/fifo")
    tar = b"".join(pack(f"{tmp_path}/{source}", archive_name(source.encode()).decode()))
    copy = await helper(guest, Job.UNPACK, f"{place}/{destination}", data=tar, is_one_item=True)
    if " " in outcome:
        assert copy.code
        assert outcome in copy.stderr.decode()
    else:
        assert await shell(guest, f"cd {place}; cat {outcome}; stat -c %u {outcome}") == "copied0\n"


async def test_a_link_is_followed_only_when_asked_and_the_kernels_files_are_left_out(guest):
    async def members(path, **options):
        tar = await output_of(guest, Job.PACK, path, "it", **options)
        with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
            return {member.name: member for member in archive}

    await shell(guest, "ln -s /etc /tmp/etc")
    assert (await members("/tmp/etc"))["it"].linkname == "/etc"
    assert "it/passwd" in await members("/tmp/etc", follow_link=True)
    assert "it/passwd" in await members("/tmp/etc/")
    assert [name for name in await members("/") if name.startswith("it/proc")] == ["it/proc"]
    assert (await helper(guest, Job.PACK, "/nonesuch", "it")).code == 2


def small_tar(name):
    member = tarfile.TarInfo(name)
    member.size = 600
    return member.tobuf(tarfile.PAX_FORMAT) + bytes(2048)


async def test_a_bad_tar_is_refused_and_leaves_the_old_file(guest):
    await shell(guest, "mkdir /tmp/bad; echo old > /tmp/bad/file")
    for tar in (small_tar("file")[:700], small_tar("../file"), b"text" * 200, b""):
        assert (await helper(guest, Job.UNPACK, "/tmp/bad", data=tar)).code == 3
    assert await shell(guest, "ls -A /tmp/bad; cat /tmp/bad/file") == "file\nold\n"


async def test_an_unfinished_copy_is_private_and_goes_with_its_client(guest):
    async def modes():
        return await shell(guest, "mkdir -p /tmp/cut; find /tmp/cut -type f -exec stat -c %a {} +")

    async def is_gone():
        return not await modes()

    for _ in range(5):  # it is a race between two signals and the end of the input
        assert await is_gone()
        copy = await start_helper(guest, Job.UNPACK, "/tmp/cut")
        await guest.write_input(copy.process_id, 0, small_tar("file")[:700])
        await eventually(modes)
        assert await modes() == "600\n"
        await guest.release(copy.process_id)
        await eventually(is_gone)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dictionaries(st.integers(512, 540), st.sampled_from(b"\0\n =019/\xff"), min_size=1),
    st.integers(0, 4000),
)
async def test_no_damage_to_a_tar_crashes_its_reader(guest, damage, length):
    tar = bytearray(small_tar("x" * 101))
    for position, byte in damage.items():
        tar[position] = byte
    assert (await helper(guest, Job.UNPACK, "/dev/shm", data=bytes(tar[: 4000 - length]))).code in range(4)


async def test_reports_show_the_users_processes_and_their_work(guest):
    spinner = await start(guest, "sh", "-c", 'while :; do : "é\\\\"; done', user="app")
    await shell(guest, "dd if=/dev/zero of=/tmp/written bs=1k count=1000 conv=fsync; ping -c1 -W30 10.0.0.1")
    listed = await commands(guest)
    usage = json.loads(await output_of(guest, Job.USAGE))
    await guest.release(spinner.process_id)
    assert listed['sh -c while :; do : "Ã©\\\\"; done']["user"] == "app"
    assert not [command for command in listed if command.startswith(("[k", "/init"))]
    assert all(usage.values())
    assert usage["written_bytes"] > 1_000_000
    assert usage["memory_bytes"] < 256 << 20


async def test_changes_are_an_oci_layer_without_what_ignite_placed(tmp_path_factory, tmp_path):
    rig = build_rig(tmp_path_factory.getbasetemp())
    script = """
        rm /bin/not-a-program /bin/orphan-script; rmdir /root; mkdir /root; echo new > /root/file
        ln /root/file /root/twin; chown 7:8 /root/file; mkdir -p /run/secrets /var; ln -s /run /var/run
        echo hidden > /run/secrets/key; touch /marked
    """
    async with rig.machine(tmp_path) as machine, connected(machine.guest_socket) as guest:
        await guest.boot(IDLE)
        await shell(guest, script)
        omitted = [
            "/dev",
            "/proc",
            "/sys",
            "/etc/hosts",
            "/etc/hostname",
            "/etc/resolv.conf",
            "/var/run/secrets",
        ]
        layer = await output_of(guest, Job.CHANGES, *omitted, pause=True)
    with tarfile.open(fileobj=io.BytesIO(layer)) as archive:
        assert archive.getnames() == [
            *("bin", "bin/.wh.not-a-program", "bin/.wh.orphan-script", "marked"),
            *("root", "root/.wh..wh..opq", "root/file", "root/twin", "var", "var/run"),
        ]
        assert archive.getmember("root/twin").linkname == "root/file"
        assert (archive.getmember("root/file").uid, archive.extractfile("root/file").read()) == (7, b"new\n")
        assert [m.pax_headers for m in archive if m.pax_headers] == [{"SCHILY.xattr.user.mark": "\0\n\udcff"}]
