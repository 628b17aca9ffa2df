"""Warm starts, and the confinement of each QEMU."""

import asyncio
import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.guest import BootContract, Interface, ProcessSpec, create_disk
from agent.qemu import Machine, MachineSpec, Templates, spare_nic, templates
from agent.qemu.process import UNFINISHED
from swarm.errors import HostError
from tests.cluster.machine_rig import DISK_MIB, IDLE, connected, move, private_network, shell

IDENTITY = """
    cat /proc/sys/kernel/random/boot_id /sys/class/net/eth0/address
    head -c 16 /dev/urandom | md5sum | cut -c1-32
    grep stack /proc/self/maps | cut -d- -f1
"""


def ready(cache):
    return sorted(cache.glob("ready/[!.]*"))


@contextlib.asynccontextmanager
async def clone(rig, directory, cache=None, kernel=None, **changes):
    directory.mkdir()
    await create_disk(directory / "disk", DISK_MIB, rig.cache)
    spec = MachineSpec(
        1, 256, str(rig.busybox_image), str(directory / "disk"), (spare_nic(str(directory), 0),)
    )
    maker = Templates(cache or rig.cache / "templates", rig.vmm, kernel or rig.kernel)
    machine = await maker.launch(directory, replace(spec, **changes))
    try:
        yield machine
    finally:
        await machine.kill()


def is_clone(machine):
    return "/ready/" in Path(f"/proc/{machine.process.pid}/maps").read_text()


@pytest.fixture(autouse=True)
def network():
    with private_network():
        yield


async def test_clones_that_start_together_share_one_template_and_no_identity(rig, tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        machines = await asyncio.gather(
            *(stack.enter_async_context(clone(rig, tmp_path / name)) for name in "ab")
        )
        (template,) = ready(rig.cache / "templates")
        assert all(map(is_clone, machines))
        identities, marker = [], os.urandom(16).hex()
        for number, machine in enumerate(machines):
            async with connected(machine.guest_socket) as guest:
                before = int(time.time())
                interface = Interface(f"02:00:00:00:01:0{number}", "10.0.0.2/24", 1500)
                await guest.boot(
                    BootContract("twin", ProcessSpec(["sleep", "3600"], [f"M={marker}"]), [interface])
                )
                identities.append((await shell(guest, IDENTITY)).split())
                assert before <= int(await shell(guest, "date +%s")) <= time.time()
        assert [len(set(pair)) for pair in zip(*identities, strict=True)] == [2] * 4
        assert marker.encode() not in template.read_bytes()


async def test_a_clone_moves_with_the_memory_that_it_never_wrote(rig, tmp_path):
    async with clone(rig, tmp_path / "old") as source:
        async with connected(source.guest_socket) as guest:
            await guest.boot(IDLE)
            before = await shell(guest, "echo kept > /file; cat /proc/sys/kernel/random/boot_id /file")
        async with rig.machine(tmp_path / "new", nics=(spare_nic("new", 0),), incoming=True) as destination:
            await move(source, destination)
            assert not is_clone(destination)
            async with connected(destination.guest_socket) as guest:
                script = "sync; echo 3 > /proc/sys/vm/drop_caches; cat /proc/sys/kernel/random/boot_id /file"
                assert await shell(guest, script) == before


def may_open(machine, path, mode):
    """Tries it as that QEMU's user, from its working directory."""
    user = Path(f"/proc/{machine.process.pid}").stat().st_uid
    command = ["sh", "-c", f'true {mode} "$1"', "sh", path]
    directory = machine.guest_socket.parent
    return not subprocess.run(
        command, cwd=directory, user=user, group=user, extra_groups=[], capture_output=True
    ).returncode


async def test_qemu_has_no_privilege_and_reaches_nothing_of_another(rig, tmp_path):
    (tmp_path / "node.json").touch(0o600)
    async with clone(rig, tmp_path / "a") as one, clone(rig, tmp_path / "b") as other:
        own, others = (Path(f"/proc/{machine.process.pid}") for machine in (one, other))
        status = dict(line.split(":\t", 1) for line in (own / "status").read_text().splitlines())
        assert len({*status["Uid"].split(), *status["Gid"].split()}) == 1
        assert len({0, own.stat().st_uid, others.stat().st_uid}) == 3
        assert (status["Seccomp"], status["NoNewPrivs"], status["Groups"].strip()) == ("2", "1", "")
        assert [int(status[name], 16) for name in ("CapPrm", "CapEff", "CapInh", "CapAmb")] == [0] * 4
        assert (own / "environ").read_bytes().count(b"\0") <= 1  # the shell's PWD

        assert may_open(one, own / "mem", "<")
        for path in (
            "../b/disk",
            "../node.json",
            tmp_path / "b/disk",
            others / "mem",
            others / "cwd/disk",
            others / "fd/0",
        ):
            assert not may_open(one, path, "<"), path
        shared = [rig.busybox_image, *ready(rig.cache / "templates")]
        held = [link for link in (own / "fd").iterdir() if link.resolve() in shared]
        assert len({link.resolve() for link in held}) == 2
        for link in held:
            flags = int((own / "fdinfo" / link.name).read_text().split()[3], 8)
            assert flags & os.O_ACCMODE == os.O_RDONLY
            assert not may_open(one, link, ">>")


ADOPT_AND_KILL = """
import asyncio, sys
from pathlib import Path
from agent.qemu import Machine
from agent.qemu.process import set_niceness

async def main():
    machine = await Machine.adopt(Path(sys.argv[1]))
    set_niceness(machine.process, 9)
    print(await machine.run_state(), Path(f"/proc/{machine.process.pid}/stat").read_text().split()[18])
    await machine.kill()

asyncio.run(main())
"""


async def test_an_agent_without_the_right_to_kill_still_commands_its_vms(rig, tmp_path):
    async with clone(rig, tmp_path / "vm") as machine:
        await machine.detach()
        limited = ["setpriv", "--bounding-set=-all,+net_admin,+sys_admin,+net_raw,+setuid,+setgid"]
        command = [*limited, sys.executable, "-c", ADOPT_AND_KILL, tmp_path / "vm"]
        assert await asyncio.to_thread(subprocess.check_output, command, text=True) == "running 9\n"
        assert not machine.process.is_running()


async def test_a_launch_that_was_cut_short_is_not_adopted(rig, tmp_path):
    async with clone(rig, tmp_path / "vm") as machine:
        (tmp_path / "vm" / UNFINISHED).touch()
        assert await Machine.adopt(tmp_path / "vm") is None
        assert not machine.process.is_running()


async def test_a_fault_of_the_vm_costs_no_template(rig, tmp_path):
    with pytest.raises(HostError, match="missing: No such file"):
        async with clone(rig, tmp_path / "vm", rootfs=str(tmp_path / "missing")):
            pass
    assert ready(rig.cache / "templates")


@pytest.mark.long
async def test_templates_are_rebuilt_when_damaged_or_outdated_and_are_bounded(rig, tmp_path, monkeypatch):
    cache = tmp_path / "templates"
    async with clone(rig, tmp_path / "first", cache):
        (first,) = ready(cache)
    os.truncate(first, first.stat().st_size - 4096)
    async with clone(rig, tmp_path / "cold", cache) as machine, connected(machine.guest_socket) as guest:
        await guest.boot(IDLE)
        assert (is_clone(machine), ready(cache)) == (False, [])
    async with clone(rig, tmp_path / "again", cache) as machine:
        assert (is_clone(machine), ready(cache)) == (True, [first])

    monkeypatch.setattr(templates, "MAX_TEMPLATES", 2)
    newer = replace(rig.kernel, initramfs=Path(shutil.copy(rig.kernel.initramfs, tmp_path)))
    async with clone(rig, tmp_path / "newer", cache, newer):
        assert len(ready(cache)) == 2
    monkeypatch.setattr(templates, "boot_id", lambda: "after a crash")
    async with clone(rig, tmp_path / "rebooted", cache) as machine:
        assert (is_clone(machine), len(ready(cache)), first.exists()) == (True, 2, False)
    monkeypatch.setattr(templates, "MAX_BYTES", 1 << 20)
    async with clone(rig, tmp_path / "larger", cache, memory_mib=384):
        assert len(ready(cache)) == 1
    assert not list(cache.glob("workshops/*/draft"))


async def test_the_qemu_of_an_abandoned_template_is_ended(rig, tmp_path):
    async with rig.machine(tmp_path / "workshops/0/draft", incoming=True) as machine:
        await Templates(tmp_path, rig.vmm, rig.kernel).clear_abandoned()
        assert not machine.process.is_running()
        assert not (tmp_path / "workshops/0/draft").exists()
