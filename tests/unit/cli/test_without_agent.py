"""`ign` as a process, with IGN_HOST naming a socket that does not exist."""

import os
import subprocess
import sys

import pytest

COMMANDS = [
    *("ps", "images", "node ls", "service ls", "swarm join-token", "inspect db", "logs db", "exec db id"),
    *("stop db", "run -d app", "service create app", "service scale web=2", "migrate db --to n2"),
]
SLOW_TO_IMPORT = {"aiohttp", "pyroute2", "pysyncobj"}


def ign(directory, command):
    """Returns the exit code, the lines of standard error, and the packages that were imported."""
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cli", *command.split()],
        env={**os.environ, "IGN_HOST": str(directory / "absent.sock")},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )
    lines = result.stderr.splitlines()
    imports = [line for line in lines if line.startswith("import time:")]
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in imports}
    assert "click" in packages
    return result.returncode, [line for line in lines if line not in imports], packages


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_says_in_one_line_that_there_is_no_agent_and_imports_nothing_slow(tmp_path, command):
    code, errors, packages = ign(tmp_path, command)
    assert errors == [f"ign: no agent is running at {tmp_path}/absent.sock; start ignited, or set IGN_HOST"]
    assert code == (125 if command.startswith("run") else 1)
    assert not packages & SLOW_TO_IMPORT


def test_help_needs_no_agent_and_imports_nothing_slow(tmp_path):
    code, errors, packages = ign(tmp_path, "--help")
    assert (code, errors, packages & SLOW_TO_IMPORT) == (0, [], set())


@pytest.mark.parametrize(
    ("command", "message"),
    [("nonsense", "No such command"), ("ps --colour", "--colour"), ("run -m lots app", "invalid --memory")],
)
def test_a_wrong_command_line_gives_one_line_and_dockers_exit_code(tmp_path, command, message):
    code, (error,), _ = ign(tmp_path, command)
    assert message in error
    assert code == 125


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("service create --memory 64m app", 1),
        ("service create --vcpu 0 app", 1),
        ("service create --memory lots app", 125),
        ("run --memory 64m app", 125),
        ("migrate pet --timeout soon", 1),
        ("migrate pet --bandwidth wide", 1),
        ("node drain --timeout soon n1", 1),
    ],
)
def test_a_bad_value_has_the_exit_code_that_it_has_always_had(words, code, tmp_path):
    exit_code, (line,), _ = ign(tmp_path, words)
    assert (exit_code, line.startswith("ign: invalid --")) == (code, True)
