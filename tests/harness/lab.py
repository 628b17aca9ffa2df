"""A lab, driven through `ign` and the HTTP API as users drive it."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from swarm.host.processes import Process
from swarm.host.sockets import short_socket_path
from tests.harness.waiting import eventually

IGN = str(Path(sys.executable).with_name("ign"))
IMAGE = "busybox-web"
SMALL = ("--memory", "128m")


class Answer(NamedTuple):
    status: int
    body: object
    stale: str | None


class Lab:
    def __init__(self, directory, program=IGN, environment=None):
        self.directory = Path(directory)
        self.program = program
        self.environment = {**os.environ, **(environment or {}), "IGN_LAB": str(directory)}
        self.nodes = {}

    def control(self, *words):
        """`ign lab ...`"""
        done = subprocess.run(
            [self.program, "lab", *words], env=self.environment, capture_output=True, timeout=280
        )
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    def refresh(self):
        self.nodes = {node["name"]: node for node in json.loads(self.control("ls", "--json"))}

    def home(self, node):
        return self.directory / node

    def address(self, node):
        return self.nodes[node]["address"]

    def _environment_on(self, node):
        return {**self.environment, "IGN_HOST": self.nodes[node]["socket"]}

    def attempt(self, node, *words, stdin=b""):
        command = [self.program, *map(str, words)]
        return subprocess.run(
            command, env=self._environment_on(node), input=stdin, capture_output=True, timeout=240
        )

    def ign(self, node, *words, stdin=b""):
        done = self.attempt(node, *words, stdin=stdin)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    def json(self, node, *words):
        return json.loads(self.ign(node, *words, "--json"))

    def refusal(self, node, *words, stdin=b""):
        """The one line with which the command fails."""
        done = self.attempt(node, *words, stdin=stdin)
        assert done.returncode != 0
        (line,) = done.stderr.decode().splitlines()
        assert line.startswith("ign: ")
        return line

    @contextlib.contextmanager
    def background(self, node, *words):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([self.program, *words], env=self._environment_on(node), **pipes) as process:
            try:
                yield process
            finally:
                process.kill()

    def request(self, node, method, path, body=None, headers=None, timeout=60):
        with contextlib.closing(http.client.HTTPConnection("ignite")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(timeout)
            with short_socket_path(Path(self.nodes[node]["socket"])) as address:
                connection.sock.connect(address)
            connection.request(method, f"/api/v1{path}", body and json.dumps(body), headers or {})
            response = connection.getresponse()
            return Answer(
                response.status, json.loads(response.read() or "null"), response.getheader("Ignite-Stale")
            )

    def get(self, node, path):
        answer = self.request(node, "GET", path)
        assert (answer.status, answer.stale) == (200, None), answer
        return answer.body

    def vm(self, node, name):
        return self.get(node, f"/vms/{name}")

    def shell(self, node, vm, script):
        return self.ign(node, "exec", vm, "sh", "-c", script).strip()

    def members(self, node):
        return {member["name"]: member for member in self.get(node, "/nodes")}

    def leader(self, node):
        def find():
            return next(
                (name for name, member in self.members(node).items() if member["role"] == "leader"), None
            )

        return eventually(find)

    def others(self, *nodes):
        return [name for name in self.nodes if name not in nodes]

    def await_health(self, *nodes):
        """Until these nodes, or all, are up to date and see one another as ready."""
        nodes = nodes or tuple(self.nodes)
        eventually(lambda: all(self.members(a)[b]["state"] == "ready" for a in nodes for b in nodes))

    def agent(self, node):
        self.refresh()
        return Process.with_pid(self.nodes[node]["pid"])

    def stop_agent(self, node):
        agent = self.agent(node)
        agent.send_signal(signal.SIGTERM)
        eventually(lambda: not agent.is_running())

    def move_leadership_off(self, *nodes):
        for _ in range(20):
            if (leader := self.leader(nodes[0])) not in nodes:
                return leader
            self.stop_agent(leader)
            self.control("start", leader)
            self.await_health()
        raise AssertionError(f"the leader is always one of {nodes}")

    def load_sample_image(self, node="n1"):
        archive = self.directory.with_name(f"{self.directory.name}-sample.tar")
        self.control("image", "-o", str(archive))
        self.ign(node, "load", "-i", archive)

    def logs(self):
        return {node: (self.home(node) / "agent.log").read_text(errors="replace") for node in self.nodes}


@contextlib.contextmanager
def running_lab(directory, *flags, **options):
    """Fails if an agent met a bug, whatever the test saw."""
    lab = Lab(directory / "lab", **options)
    lab.control("up", *flags)
    try:
        lab.refresh()
        yield lab
    finally:
        logs = lab.logs()
        for node, text in logs.items():
            (directory / f"{node}.log").write_text(text)
        lab.control("down")
    for node, text in logs.items():
        assert "Traceback" not in text, f"{node}: {text[text.find('Traceback') - 200 :][:4000]}"
