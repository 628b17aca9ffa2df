"""Runs the real ansible-playbook from the switch's namespace, over SSH."""

import json
import os
import re
import sys
from pathlib import Path

from tests.fleet.image import REPOSITORY, address

ANSIBLE = REPOSITORY / "deploy/ansible"
PROGRAMS = Path(sys.executable).parent
# The machines are emulated, and share the processors. The trial boot would outlast what `auto` allows it.
CONFIG = {"vm": {"accelerator": "kvm"}, "swarm": {"node_timeout": 20}}


class Outcome:
    def __init__(self, done):
        self.status, self.output = done.returncode, done.stdout + done.stderr
        recap = re.findall(
            r"(?m)^(m\d) +: ok=\d+ +changed=(\d+) +unreachable=(\d+) +failed=(\d+)", self.output
        )
        self.changed, self.unreachable, self.failed = (
            {row[0] for row in recap if int(row[column])} for column in (1, 2, 3)
        )

    def __repr__(self):
        return self.output[-6000:]


class Controller:
    def __init__(self, switch, package):
        self.switch, self.package = switch, package
        self.host_variables = {"m2": {"ansible_user": "admin"}}  # through sudo
        self.log = switch.directory / "ansible.log"

    def attempt(self, playbook, *flags, hosts="m1 m2 m3", **variables):
        listed = {
            name: {"ansible_host": address(name[1:]), **self.host_variables.get(name, {})}
            for name in hosts.split()
        }
        shared = {"ansible_user": "root", "ignite_package": str(self.package), "ignite_config": CONFIG}
        inventory = self.switch.directory / "inventory.json"
        inventory.write_text(json.dumps({"ignite": {"hosts": listed, "vars": shared}}))
        environment = {
            **os.environ,
            "ANSIBLE_SSH_ARGS": f"-F {self.switch.ssh_config}",
            "ANSIBLE_TIMEOUT": "60",
            "ANSIBLE_LOG_PATH": str(self.log),
            "ANSIBLE_HOME": str(self.switch.directory / "ansible"),
            "LC_ALL": "C.UTF-8",
        }
        command = [
            PROGRAMS / "ansible-playbook",
            "-i",
            inventory,
            "-e",
            json.dumps(variables),
            *flags,
            playbook,
        ]
        return Outcome(self.switch.run(*command, cwd=ANSIBLE, env=environment, timeout=1200))

    def play(self, *arguments, **options):
        outcome = self.attempt(*arguments, **options)
        assert outcome.status == 0, outcome
        return outcome
