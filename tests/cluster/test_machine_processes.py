"""Docker's process semantics and the channel's promises, in one shared guest."""

import asyncio
import contextlib
import random
import signal
import socket
import time

import pytest

from agent.guest import WORKLOAD, BootContract, Exit, GuestLost, Interface, ProcessSpec, StartFailed
from agent.guest.channel import Channel
from agent.guest.wire import Kind, Tag, encode_fields, encode_frame
from agent.qemu import Nic
from swarm.errors import Conflict, InvalidInput, NotFound
from swarm.host.sockets import short_socket_path
from tests.cluster.machine_rig import (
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
    "web.1",
    ProcessSpec(
        ["sh", "-c", "pwd; echo $GREETING >&2; exec sleep 3600"], ["GREETING=a b"], "/new/place", "app"
    ),
    [
        Interface("02:00:00:00:00:0a", "10.0.0.2/16", 1370, "169.254.1.1", ["169.254.1.1/32", "10.9.0.0/16"]),
        Interface("02:00:00:00:00:0b", "10.1.0.2/24", 1500, None, []),
    ],
    "169.254.1.1",
)


@pytest.fixture(scope="module")
def guest_socket(tmp_path_factory):
    rig = build_rig(tmp_path_factory.getbasetemp())
    directory = tmp_path_factory.mktemp("shared") / ("a, deep directory " * 8)

    nics = (Nic("tap0", "02:00:00:00:00:01"), Nic("tap1", "02:00:00:00:00:02"))
    with contextlib.ExitStack() as stack:
        with private_network():
            ip("tuntap add tap0 mode tap", "address add 169.254.1.1/32 dev tap0", "link set tap0 up")
            ip("route add 10.0.0.0/16 dev tap0")
            ip("tuntap add tap1 mode tap", "address add 10.1.0.1/24 dev tap1", "link set tap1 up")
            path = stack.enter_context(rig.booted(directory, CONTRACT, nics))
        yield path


@pytest.fixture
async def guest(guest_socket):
    async with connected(guest_socket) as guest:
        yield guest


async def test_the_workload_starts_once_with_its_settings(guest):
    assert guest.booted
    await guest.boot(CONTRACT)
    await shell(guest, "echo kernel noise > /dev/kmsg; echo noise > /dev/console; echo cron > /proc/1/fd/1")
    log = await Transcript(WORKLOAD).follow(guest, lambda log: b"cron" in log.stdout and log.stderr)
    assert (log.stdout, log.stderr) == (b"/new/place\ncron\n", b"a b\n")


@pytest.mark.parametrize(
    ("user", "uid", "gid", "groups", "home"),
    [
        ("", 0, 0, "0", "/root"),
        ("app", 1000, 1000, "50 1000", "/home/app"),
        ("1000", 1000, 1000, "50 1000", "/home/app"),
        ("app:video", 1000, 44, "44", "/home/app"),
        ("1000:7", 1000, 7, "7", "/home/app"),
        ("4242", 4242, 0, "0", "/"),
    ],
)
async def test_user_forms(guest, user, uid, gid, groups, home):
    seen = await shell(guest, "echo $(id -u) $(id -g) $HOME $(grep Groups /proc/self/status)", user=user)
    assert seen == f"{uid} {gid} {home} Groups: {groups}\n"


async def test_the_environment_has_defaults_that_the_spec_overrides(guest):
    default_path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    assert (await run(guest, "env")).stdout.decode().split() == [default_path, "HOSTNAME=web.1", "HOME=/root"]
    custom = await run(guest, "env", env=["PATH=/bin", "HOME=/h", "A=1", "A=$(x)=é"])
    assert set(custom.stdout.decode().split()) == {"PATH=/bin", "HOSTNAME=web.1", "HOME=/h", "A=$(x)=é"}


@pytest.mark.parametrize(
    ("spec", "code", "cause"),
    [
        (ProcessSpec(["nonesuch"]), 127, "not found in $PATH"),
        (ProcessSpec(["nonesuch"], ["PATH=/root:/bin"], user="app"), 127, "not found in $PATH"),
        (ProcessSpec(["/bin/nonesuch"]), 127, "No such file"),
        (ProcessSpec(["orphan-script"]), 127, "interpreter"),
        (ProcessSpec(["/etc/passwd"]), 126, "Permission denied"),
        (ProcessSpec(["not-a-program"]), 126, "format"),
        (ProcessSpec(["true"], workdir="/etc/passwd"), 126, "working directory"),
        (ProcessSpec(["true"], user="nobody"), 125, 'no user "nobody"'),
        (ProcessSpec(["true"], user="app:wheel"), 125, 'no group "wheel"'),
    ],
)
async def test_a_command_that_cannot_start_says_why(guest, spec, code, cause):
    with pytest.raises(StartFailed) as failure:
        await guest.start_exec(7, spec)
    assert failure.value.exit_code == code
    assert cause in str(failure.value)


async def test_exit_codes_and_signals(guest):
    assert (await run(guest, "sh", "-c", "exit 42")).code == 42
    sleeper = await start(guest, "sleep", "3600")
    await guest.signal(sleeper.process_id, signal.SIGTERM)
    assert (await sleeper.follow(guest)).code == 128 + signal.SIGTERM
    await guest.signal(sleeper.process_id, signal.SIGKILL)
    again = [batch async for batch in guest.output(sleeper.process_id, sleeper.offset)]
    assert again == [[Exit(143, sleeper.offset)]]


async def test_a_child_inherits_no_signal_state_or_descriptor(guest):
    assert (await run(guest, "grep", "-cE", "^Sig(Blk|Ign):.0+$", "/proc/self/status")).stdout == b"2\n"
    assert (await run(guest, "ls", "/proc/self/fd")).stdout.split() == [b"0", b"1", b"2", b"3"]


async def test_an_ordinary_user_has_what_docker_gives(guest):
    script = """
        echo out > /dev/stdout; echo err > /dev/stderr; cat /dev/stdin /dev/fd/0
        touch /dev/shm/a /dev/mqueue/a; true <> /dev/ptmx
        httpd -p 127.0.0.1:80 -h /etc; wget -qO- http://localhost/hostname
    """
    seen = await run(guest, "sh", "-ec", script, user="app")
    assert (seen.code, seen.stdout, seen.stderr) == (0, b"out\nweb.1\n", b"err\n")


async def test_names_and_networks_follow_the_contract(guest):
    assert "10.0.0.2\tweb.1" in await shell(guest, "cat /etc/hosts")
    assert "nameserver 169.254.1.1" in await shell(guest, "cat /etc/resolv.conf")
    first = await shell(guest, "cd /sys/class/net/eth0; cat address mtu")
    assert first.split() == ["02:00:00:00:00:0a", "1370"]
    routes = await shell(guest, "ip route")
    assert "default via 169.254.1.1 dev eth0" in routes
    assert "10.9.0.0/16 dev eth0" in routes
    await shell(guest, "ping -c1 -W30 169.254.1.1; ping -c1 -W30 10.1.0.1")


async def test_the_clock_can_be_set(guest):
    await shell(guest, "date -s 2001-01-01")
    before = int(time.time())
    await guest.set_clock()
    assert int(await shell(guest, "date +%s")) >= before


async def test_large_binary_input_comes_back_unchanged_despite_repeats(guest):
    data = random.Random(1).randbytes(5 << 20) + b"\xc0\xdb\xdc\xdd" * 100_000
    cat = await start(guest, "cat", stdin=True)

    async def feed():
        for offset in range(0, len(data), 1 << 20):
            overlap = max(0, offset - 1000)
            await guest.write_input(cat.process_id, overlap, data[overlap : offset + (1 << 20)])
        await guest.close_input(cat.process_id)

    await asyncio.gather(feed(), cat.follow(guest))
    assert (cat.code, cat.stdout == data) == (0, True)


async def test_offsets_beyond_a_stream_are_refused(guest):
    cat = await start(guest, "cat", stdin=True)
    with pytest.raises(InvalidInput, match="gap"):
        await guest.write_input(cat.process_id, 1, b"x")
    with pytest.raises(InvalidInput, match="beyond"):
        await anext(guest.output(cat.process_id, 1))


async def test_stalled_execs_do_not_hold_up_another(guest):
    unread, deaf = await start(guest, "yes"), await start(guest, "sleep", "3600", stdin=True)
    writing = asyncio.create_task(guest.write_input(deaf.process_id, 0, bytes(4 << 20)))
    await shell(guest, "until grep -q pipe_write /proc/$(pidof yes)/wchan; do sleep 0.02; done")
    assert not writing.done()
    for stalled in (unread, deaf):
        await guest.release(stalled.process_id)
    with pytest.raises(NotFound):
        await writing
    await shell(guest, "while pidof yes; do sleep 0.02; done")


async def test_starting_an_exec_twice_runs_it_once(guest):
    for _ in range(2):
        await guest.start_exec(8, ProcessSpec(["sh", "-c", "echo x >> /tmp/once"]))
        await Transcript(8).follow(guest)
    assert await shell(guest, "cat /tmp/once") == "x\n"


async def test_a_background_child_neither_delays_the_exit_nor_stays_a_zombie(guest):
    pid = int(await shell(guest, "sleep 3600 & echo $!"))
    await shell(guest, f"kill {pid}; while test -e /proc/{pid}; do sleep 0.02; done")


async def test_a_new_reader_replaces_the_old(guest):
    cat = await start(guest, "cat", stdin=True)
    old = asyncio.create_task(Transcript(cat.process_id).follow(guest))
    new = asyncio.create_task(cat.follow(guest))
    with pytest.raises(Conflict):
        await old
    await guest.write_input(cat.process_id, 0, b"hello")
    await guest.close_input(cat.process_id)
    assert (await new).stdout == b"hello"


async def test_nothing_is_lost_or_repeated_across_broken_connections(guest_socket):
    chance = random.Random(2)
    data = chance.randbytes(3 << 20)
    async with connected(guest_socket) as guest:
        cat = await start(guest, "cat", stdin=True)
    for goal in range(200_000, len(data), 400_000):
        async with connected(guest_socket) as guest:
            writing = asyncio.create_task(
                guest.write_input(cat.process_id, len(cat.stdout), data[len(cat.stdout) :])
            )
            await cat.follow(guest, lambda cat, goal=goal: len(cat.stdout) >= goal)
        with contextlib.suppress(GuestLost):
            await writing
        # An agent that dies with an answer on its way, and half way through its next request.
        position = [(Tag.REQUEST, 1), (Tag.PROCESS, cat.process_id), (Tag.OFFSET, cat.offset)]
        frame = encode_frame(Kind.READ, encode_fields(position))
        with socket.socket(socket.AF_UNIX) as dying, short_socket_path(guest_socket) as address:
            dying.connect(address)
            dying.sendall(frame + frame[: chance.randrange(len(frame))])
    async with connected(guest_socket) as guest:
        following = asyncio.create_task(cat.follow(guest))
        await guest.write_input(cat.process_id, len(cat.stdout), data[len(cat.stdout) :])
        await guest.close_input(cat.process_id)
        await following
    assert cat.stdout == data


async def test_init_skips_unknown_fields_and_refuses_unknown_requests(guest_socket):
    channel = await Channel.open(guest_socket)
    try:
        await channel.greet()
        await channel.request(Kind.SET_CLOCK, [(200, b"new"), (Tag.TIME, time.time_ns())], PATIENCE)
        with pytest.raises(Conflict, match="older release"):
            await channel.request(100, [], PATIENCE)
    finally:
        channel.close("done")


@pytest.mark.long
async def test_an_abandoned_exec_is_released_and_an_attached_one_is_not(guest):
    attached = await start(guest, "cat", stdin=True)
    following = asyncio.create_task(attached.follow(guest))
    abandoned = await start(guest, "sleep", "3599")

    async def released():
        with contextlib.suppress(NotFound):
            await guest.signal(abandoned.process_id, signal.SIGCONT)
            return False
        return True

    await eventually(released)
    await guest.close_input(attached.process_id)
    assert (await following).code == 0
