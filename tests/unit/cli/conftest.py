import io
import socketserver
import sys
import tempfile
import threading

import pytest

from cli.main import run_command_line
from tests.unit.cli.mock_agent import Handler, MockAgent, Outcome


@pytest.fixture
def agent(monkeypatch):
    with (
        tempfile.TemporaryDirectory() as directory,
        socketserver.UnixStreamServer(f"{directory}/agent.sock", Handler) as server,
    ):
        server.agent = MockAgent()
        monkeypatch.setenv("IGN_HOST", server.server_address)
        threading.Thread(target=server.serve_forever, args=(0.002,)).start()
        yield server.agent
        server.shutdown()


@pytest.fixture
def ign(agent, capfd, monkeypatch):
    """Runs a command line in this process, against the mock agent."""

    def run(*words, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        return Outcome(run_command_line(list(map(str, words))), *capfd.readouterr())

    return run
