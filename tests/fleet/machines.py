"""Whole machines under QEMU, on a switch in a namespace that has no route out."""

import asyncio
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

from cli.lab import namespaces
from swarm.host.processes import start_detached
from tests.fleet.image import address, mac
from tests.harness.waiting import eventually

SWITCH_ADDRESS = address(254)
BOOT_TIMEOUT = 300
# Emulated timers are too uneven for the kernel to measure the TSC against, so it is told the rate.
_KERNEL_ARGUMENTS = (
    "root=/dev/nvme0n1 rw console=ttyS0 quiet net.ifnames=0 mitigations=off cryptomgr.notests nowatchdog "
    "tsc=reliable no_timer_check tsc_early_khz={tsc_khz} systemd.hostname={name}"
)


def _tsc_khz():
    return round(float(re.search(r"bogomips\s*: (\S+)", Path("/proc/cpuinfo").read_text())[1]) * 500)


class Switch:
    def __init__(self, directory, image):
        self.directory, self.image = directory, image
        self.namespace = f"ign-fleet-{os.getpid()}"
        self.ssh_config = directory / "ssh_config"

    def create(self):
        asyncio.run(namespaces.create_switch(self.namespace, SWITCH_ADDRESS, 1500))
        self.ssh_config.write_text(
            f"User root\nIdentityFile {self.image / 'key'}\nIdentitiesOnly yes\nBatchMode yes\n"
            f"UserKnownHostsFile {self.image / 'known_hosts'}\nConnectTimeout 30\nServerAliveInterval 10\n"
            f"ControlMaster auto\nControlPersist 600\nControlPath {self.directory}/%r@%h\n"
        )

    def destroy(self):
        """With the machines, and the SSH connections to them."""
        asyncio.run(namespaces.destroy(self.namespace))

    def run(self, *command, timeout=300, **options):
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        command = [*namespaces.inside(self.namespace), *map(str, command)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


class Machine:
    def __init__(self, switch, number):
        self.switch, self.number = switch, number
        self.name, self.address = f"m{number}", address(number)

    def power_on(self):
        switch, image = self.switch, self.switch.image
        cable = f"tuntap add {self.name} mode tap\nlink set {self.name} master switch up\n"
        switch.run("ip", "-batch", "-", input=cable, check=True)
        command = [
            *namespaces.inside(switch.namespace),
            *("qemu-system-x86_64", "-nodefaults", "-display", "none", "-serial", "stdio", "-m", "2G"),
            # TCG emulates AMD's virtualisation, and kvm_amd loads only on a processor that says it is AMD's.
            *("-M", "q35,sata=off,smbus=off", "-accel", "tcg", "-cpu", "max,vendor=AuthenticAMD,la57=off"),
            *("-kernel", image / "vmlinuz"),
            *("-append", _KERNEL_ARGUMENTS.format(tsc_khz=_tsc_khz(), name=self.name)),
            *("-drive", f"if=none,id=disk,format=raw,snapshot=on,cache=unsafe,file={image / 'disk'}"),
            *("-device", "nvme,drive=disk,serial=disk"),
            *("-netdev", f"tap,id=cable,ifname={self.name},script=no,downscript=no"),
            *("-device", f"virtio-net-pci,netdev=cable,mac={mac(self.number)},romfile="),
        ]
        start_detached(command, log=switch.directory / f"{self.name}.console", cwd=switch.directory)

    def await_ssh(self):
        eventually(lambda: self.attempt("true").returncode == 0, BOOT_TIMEOUT, interval=1)

    def attempt(self, script, **options):
        return self.switch.run("ssh", "-F", self.switch.ssh_config, self.address, script, **options)

    def sh(self, script, **options):
        done = self.attempt(script, **options)
        assert done.returncode == 0, f"{self.name}: {script}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def ign(self, *arguments, **options):
        return self.sh(shlex.join(["ign", *arguments]), **options)

    def json(self, *arguments):
        return json.loads(self.ign(*arguments, "--json"))
