"""Real QEMU machines for the test_machine_* files, with no agent around them."""

import asyncio
import contextlib
import functools
import os
import secrets
import shutil
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

from agent.guest import (
    BootContract,
    Exit,
    Guest,
    GuestKernel,
    ProcessSpec,
    create_disk,
    fetch_kernel,
    prepare_kernel,
)
from agent.qemu import Machine, MachineSpec, Vmm, detect_vmm
from tests.harness import netns

PATIENCE = 120
DISK_MIB = 512
DOWNTIME_MS = 50
IDLE = BootContract("idle", ProcessSpec(["sleep", "3600"]))

PASSWD = "root:x:0:0::/root:/bin/sh\napp:x:1000:1000::/home/app:/bin/sh\n"
GROUP = "root:x:0:\napp:x:1000:\nvideo:x:44:other\nstaff:x:50:other,app"  # as `printf` leaves it: no newline


@dataclass
class Rig:
    cache: Path
    kernel: GuestKernel
    vmm: Vmm
    busybox_image: Path
    shell_less_image: Path

    async def launch(self, directory, *, image=None, nics=(), vcpus=1, kernel=None, incoming=False, **more):
        directory.mkdir(parents=True, exist_ok=True)
        disk = directory / "disk"
        if not disk.exists():
            await create_disk(disk, DISK_MIB, self.cache)
        spec = MachineSpec(vcpus, 256, str(image or self.busybox_image), str(disk), nics, **more)
        return await Machine.launch(directory, spec, self.vmm, kernel or self.kernel, incoming)

    @contextlib.asynccontextmanager
    async def machine(self, directory, **options):
        machine = await self.launch(directory, **options)
        try:
            yield machine
        finally:
            await machine.kill()

    @contextlib.contextmanager
    def booted(self, directory, contract, nics):
        """Yields the socket of a guest that outlives any one event loop, for a module's tests to share."""

        async def boot():
            machine = await self.launch(directory, nics=nics)
            async with connected(machine.guest_socket) as guest:
                await guest.boot(contract)
            await machine.detach()
            return machine.guest_socket

        async def kill():
            if machine := await Machine.adopt(directory):
                await machine.kill()

        try:
            yield asyncio.run(boot())
        finally:
            asyncio.run(kill())


def squash(tree):
    image = tree.with_suffix(".squashfs")
    subprocess.run(["mksquashfs", tree, image, "-quiet", "-no-progress"], check=True)
    return image


def _busybox_image(tree):
    for directory in ("bin", "etc", "root", "tmp"):
        (tree / directory).mkdir(parents=True)
    (tree / "root").chmod(0o700)
    busybox = shutil.copy("/bin/busybox", tree / "bin")
    for applet in set(subprocess.check_output([busybox, "--list"], text=True).split()) - {"busybox"}:
        (tree / "bin" / applet).symlink_to("busybox")
    (tree / "marked").touch()
    os.setxattr(tree / "marked", "user.mark", b"\0\n\xff")
    (tree / "etc/passwd").write_text(PASSWD)
    (tree / "etc/group").write_text(GROUP)
    (tree / "etc/resolv.conf").symlink_to("../run/systemd/resolve/stub-resolv.conf")
    for name, content in {"orphan-script": "#!/no/such/interpreter\n", "not-a-program": "text\n"}.items():
        (tree / "bin" / name).write_text(content)
        (tree / "bin" / name).chmod(0o755)
    return squash(tree)


def _shell_less_image(tree):
    (tree / "app").mkdir(parents=True)
    shutil.copy("/bin/busybox", tree / "app/cat")
    return squash(tree)


@functools.cache
def build_rig(base):
    directory = base / "machine-rig"

    async def prepare():
        await fetch_kernel()
        kernel = await prepare_kernel(directory, None, None)
        return kernel, await detect_vmm(directory, kernel, "auto")

    kernel, vmm = asyncio.run(prepare())
    return Rig(
        directory, kernel, vmm, _busybox_image(directory / "full"), _shell_less_image(directory / "bare")
    )


@contextlib.contextmanager
def private_network():
    with netns.nameless():
        ip("link set lo up")
        yield


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@contextlib.asynccontextmanager
async def connected(socket_path):
    guest = await Guest.connect(socket_path, PATIENCE)
    try:
        yield guest
    finally:
        guest.close()


@dataclass
class Transcript:
    """What one process has written, gathered over any number of connections."""

    process_id: int
    stdout: bytes = b""
    stderr: bytes = b""
    code: int | None = None
    offset: int = 0

    async def follow(self, guest, until=lambda transcript: False):
        async with asyncio.timeout(PATIENCE):
            async with contextlib.aclosing(guest.output(self.process_id, self.offset)) as batches:
                async for batch in batches:
                    for record in batch:
                        if isinstance(record, Exit):
                            self.code = record.code
                        elif record.stream == 1:
                            self.stdout += record.data
                        else:
                            self.stderr += record.data
                    self.offset = batch[-1].end
                    guest.acknowledge(self.process_id, self.offset)
                    if until(self):
                        break
        return self


async def start(guest, *argv, **spec):
    process_id = secrets.randbits(62) + 1
    await guest.start_exec(process_id, ProcessSpec(argv, **spec))
    return Transcript(process_id)


async def run(guest, *argv, **spec):
    transcript = await (await start(guest, *argv, **spec)).follow(guest)
    await guest.release(transcript.process_id)
    return transcript


async def shell(guest, script, **spec):
    transcript = await run(guest, "sh", "-ec", script, **spec)
    assert transcript.code == 0, transcript.stderr
    return transcript.stdout.decode()


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not await condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@contextlib.contextmanager
def unanswered_connection():
    listener = socket.create_server(("127.0.0.1", 0))
    with listener, socket.create_connection(listener.getsockname()) as sender:
        yield sender, listener


async def mirror(source, destination):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        await destination.accept_disk(listener)
        with socket.create_connection(listener.getsockname()) as sender:
            return [
                report async for report in source.mirror_disk({source.guest_socket.with_name("disk"): sender})
            ]


async def send(source, destination):
    with unanswered_connection() as (sender, listener), listener.accept()[0] as receiver:
        await destination.accept_memory(receiver)
        reports = [report async for report in source.send_memory(sender, DOWNTIME_MS)]
    await destination.finish_incoming(PATIENCE)
    return reports


async def move(source, destination):
    await mirror(source, destination)
    await send(source, destination)
    await destination.resume()
    await source.kill()
