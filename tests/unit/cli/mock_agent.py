"""An agent that gives prepared answers, and keeps what it was sent."""

import contextlib
import http.server
import json
from typing import NamedTuple

import msgspec

from swarm.api import PREFIX, Problem
from swarm.api.services import RolloutView, ServiceView
from swarm.api.streams import END_STREAM, STREAM_HEADER, StreamEnd
from swarm.api.vms import VmView

TIME = "2025-01-01T00:00:00Z"


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class MockAgent:
    def __init__(self):
        self.requests = []
        self._answers = {}

    def on(self, request, *answers):
        """`request` is such as "GET /vms". The last answer repeats."""
        self._answers[request] = list(answers)

    def answer(self, request, body):
        self.requests.append((request, body))
        missing = [Problem("not_found", f"nothing at {request}")]
        answers = self._answers.get(request) or self._answers.get(request.partition("?")[0], missing)
        return answers.pop(0) if len(answers) > 1 else answers[0]

    def sent(self, request, kind):
        """The latest body, read as strictly as the real agent reads it."""
        return msgspec.convert(dict(self.requests)[request], kind)

    def writes(self):
        return [(request, body) for request, body in self.requests if not request.startswith("GET")]


class Handler(http.server.BaseHTTPRequestHandler):
    def _serve(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        answer = self.server.agent.answer(f"{self.command} {self.path.removeprefix(PREFIX)}", body)
        self.send_response(400 if isinstance(answer, Problem) else 200)
        self.end_headers()
        with contextlib.suppress(ConnectionError):  # a client that needs only the status hangs up
            self.wfile.write(answer if isinstance(answer, bytes) else msgspec.json.encode(answer))

    do_GET = do_POST = do_DELETE = _serve  # noqa: N815

    def log_message(self, *_):
        pass


def output(text, exit_code):
    frames = ((1, text), (END_STREAM, msgspec.json.encode(StreamEnd(exit_code))))
    return b"".join(STREAM_HEADER.pack(stream, len(data)) + data for stream, data in frames)


def vm(name="db", state="running", **fields):
    unset = dict.fromkeys(("exit_code", "moving_to", "ip", "service", "slot", "started"))
    usual = {
        "id": f"id-of-{name}",
        "image": "app",
        "desired_state": "running" if state in ("pending", "starting", "running") else "stopped",
        "reason": "",
        "node": "n1",
        "ports": (),
        "created": TIME,
        "finished": TIME if state in ("exited", "failed", "lost") else None,
    }
    return VmView(name=name, state=state, **unset | usual | fields)


def service(**fields):
    usual = {"id": "s1", "name": "web", "image": "app", "replicas": 1, "running": 1, "ports": ()}
    return ServiceView(singleton=False, created=TIME, **usual | fields)


def rollout(state, message=""):
    return RolloutView(state=state, message=message, started=TIME, finished=None)
