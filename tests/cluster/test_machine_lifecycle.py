"""Machines from launch to their end, and finding them again."""

import asyncio
import signal

import msgspec
import pytest

from agent.guest import WORKLOAD, BootContract, Exit, Guest, GuestLost, ProcessSpec, StartFailed, contract
from agent.qemu import Machine, MachineSpec, detect_vmm
from agent.qemu.process import UNFINISHED, start_qemu
from swarm.errors import Conflict, HostError
from tests.cluster.machine_rig import IDLE, PATIENCE, Transcript, connected, run, shell, start


async def test_an_image_of_one_file_runs_once_the_contracts_version_is_right(rig, tmp_path, monkeypatch):
    cat = BootContract(
        "bare", ProcessSpec(["cat", "/etc/hostname", "-"], ["PATH=/app"], "", "5:5", stdin=True)
    )
    async with rig.machine(tmp_path, image=rig.shell_less_image) as machine:
        async with connected(machine.guest_socket) as guest:
            with monkeypatch.context() as future, pytest.raises(StartFailed, match="version 2") as refusal:
                future.setattr(contract, "CONTRACT_VERSION", 2)
                await guest.boot(cat)
            assert (refusal.value.exit_code, guest.booted) == (125, False)
            assert "version 2" in machine.console_tail()

            await guest.boot(cat)
            await guest.write_input(WORKLOAD, 0, b"typed")
            await guest.close_input(WORKLOAD)
        async with connected(machine.guest_socket) as guest:
            log = await Transcript(WORKLOAD).follow(guest)
        assert (log.code, log.stdout) == (0, b"bare\ntyped")


async def test_the_workloads_end_takes_the_rest_along_and_leaves_the_disk_whole(rig, tmp_path):
    script = "sleep 3600 & read go; head -c 3000000 /dev/zero; echo kept > /file; exit 9"
    async with rig.machine(tmp_path) as machine:
        async with connected(machine.guest_socket) as guest:
            await guest.boot(BootContract("first", ProcessSpec(["sh", "-c", script], stdin=True)))
            bystander = await start(guest, "sleep", "3600")
            await guest.write_input(WORKLOAD, 0, b"\n")
            assert (await bystander.follow(guest)).code == 128 + signal.SIGKILL
            with pytest.raises(StartFailed, match="not running"):
                await run(guest, "true")
        await machine.detach()

        adopted = await Machine.adopt(tmp_path)
        assert (adopted.process, await adopted.run_state()) == (machine.process, "running")
        async with connected(adopted.guest_socket) as guest:
            log = await Transcript(WORKLOAD).follow(guest)
        assert (log.code, len(log.stdout)) == (9, 3000000)
        await adopted.kill()

    async with rig.machine(tmp_path) as machine, connected(machine.guest_socket) as guest:
        await guest.boot(IDLE)
        assert await shell(guest, "cat /file") == "kept\n"

        with pytest.raises(GuestLost):
            await shell(guest, "echo c > /proc/sysrq-trigger")
        await asyncio.wait_for(machine.wait(), PATIENCE)
        assert "Kernel panic" in machine.console_tail()
        assert await Machine.adopt(tmp_path) is None
        with pytest.raises(GuestLost):
            await Guest.connect(machine.guest_socket, PATIENCE)


async def test_a_workload_that_cannot_start_fails_the_same_way_each_time(rig, tmp_path):
    not_an_image = tmp_path / "image"
    not_an_image.write_bytes(bytes(8192))
    async with rig.machine(tmp_path, image=not_an_image) as machine, connected(machine.guest_socket) as guest:
        for _ in range(2):
            with pytest.raises(StartFailed, match="cannot mount squashfs"):
                await guest.boot(IDLE)
        [[record]] = [batch async for batch in guest.output(WORKLOAD, 0)]
        assert record == Exit(125, record.end)


async def test_a_qemu_is_found_from_the_moment_of_its_fork(rig, tmp_path):
    (tmp_path / "disk").write_bytes(bytes(4096))
    (tmp_path / "qemu.lock").write_text("1\n")
    assert await Machine.adopt(tmp_path) is None

    spec = MachineSpec(1, 128, str(rig.busybox_image), str(tmp_path / "disk"))
    process, _ = start_qemu(tmp_path, spec, rig.vmm, rig.kernel, "incoming")
    (tmp_path / UNFINISHED).unlink()
    try:
        machine = await Machine.adopt(tmp_path)
        assert (machine.process, await machine.run_state()) == (process, "incoming")
        with pytest.raises(Conflict, match="running"):
            await rig.launch(tmp_path)
        for premature in (machine.resume, machine.abort_outgoing):
            with pytest.raises(Conflict):
                await premature()
        await machine.detach()

        process.send_signal(signal.SIGSTOP)
        await (await Machine.adopt(tmp_path)).kill()
        assert not process.is_running()
    finally:
        await process.kill()


async def test_qemus_complaint_is_the_error_and_nothing_is_left(rig, tmp_path):
    with pytest.raises(HostError, match=r"missing\.squashfs.*No such file"):
        await rig.launch(tmp_path, image=tmp_path / "missing.squashfs")
    assert [path.name for path in tmp_path.iterdir()] == ["disk"]


async def test_the_accelerator_is_remembered(rig, monkeypatch):
    monkeypatch.delattr(Machine, "launch")
    assert await detect_vmm(rig.cache, rig.kernel, "auto") == rig.vmm
    assert (rig.vmm.accelerator == "tcg") == bool(rig.vmm.kvm_problem)


async def test_a_kernel_that_does_not_boot_is_reported(rig, tmp_path):
    with pytest.raises(HostError, match="trial boot under TCG failed"):
        await detect_vmm(tmp_path, msgspec.structs.replace(rig.kernel, image=tmp_path / "missing"), "tcg")
