"""What holds for every command: examples, completion, and an answer to each flag of Docker's."""

import re
import shlex
import subprocess
from pathlib import Path

import click
import pytest

from cli.main import ign as root
from tests.unit.cli.mock_agent import service, vm


def commands_under(group, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands_under(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


@pytest.fixture(scope="module")
def commands():
    return dict(commands_under(root))


def flags_of(command):
    return {
        "-h",
        "--help",
        *(name for option in command.params for name in option.opts + option.secondary_opts),
    }


def test_every_command_has_an_example_in_its_help(ign, commands):
    assert [
        path for path in commands if not re.search(r"\n  (.*\| |sudo )?ign ", ign(*path.split(), "-h").out)
    ] == []


def test_each_flag_of_dockers_is_taken_or_refused_by_name_with_a_reason(ign, agent, commands):
    unexplained = []
    for line in Path(__file__).with_name("docker_flags.txt").read_text().splitlines()[1:]:
        path, _, flags = line.partition(": ")
        for flag in sorted(set(flags.split()) - flags_of(commands[path])):
            code, _, error = ign(*path.split(), flag, "value")
            if code != 125 or not re.fullmatch(f"ign: {flag} (is|has) .*\n", error):
                unexplained.append(f"{path} {flag}")
    assert not unexplained
    assert not agent.requests


def test_a_refusal_covers_the_forms_with_a_value_and_among_other_letters(ign):
    assert "use --cpus" in ign("run", "--cpu-shares=2", "app").err
    assert "-P is not supported" in ign("run", "-dP", "app").err


@pytest.fixture
def completions(ign, monkeypatch):
    def complete(line):
        monkeypatch.setenv("_IGN_COMPLETE", "bash_complete")
        monkeypatch.setenv("COMP_WORDS", f"ign {line}")
        monkeypatch.setenv("COMP_CWORD", str(len(line.split(" "))))
        with pytest.raises(SystemExit):
            ign()

    return complete


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("unp", "unpause"),
        ("stop d", "db"),
        ("exec ", "db"),
        ("logs -f ", "db"),
        ("migrate d", "db"),
        ("service update --force ", "web"),
        ("service logs ", "web"),
        ("service create --limit-m", "--limit-memory"),
        ("run --env-file /absent --node ", "nodes"),
        ("run --network ", "networks"),
        ("run -d -v ", "volumes"),
        ("run ", "images"),
        ("rmi ", "images"),
        ("network connect networks ", "db"),
        ("secret rm ", "secrets"),
    ],
)
def test_completion(completions, agent, capfd, line, expected):
    agent.on("GET /vms", [vm("db")])
    agent.on("GET /services", [service()])
    for kind in ("nodes", "networks", "volumes", "images", "secrets"):
        agent.on(f"GET /{kind}", [{"name": kind}, {"name": None}])
    completions(line)
    assert capfd.readouterr() == (f"plain,{expected}\n", "")


def test_without_an_agent_completion_is_silent(completions, capfd, monkeypatch, tmp_path):
    monkeypatch.setenv("IGN_HOST", str(tmp_path / "absent.sock"))
    completions("stop ")
    assert [text.strip() for text in capfd.readouterr()] == ["", ""]


def test_each_shell_gets_its_script_and_bash_accepts_its_own(ign):
    for shell in ("zsh", "fish"):
        assert f"_IGN_COMPLETE={shell}_complete" in ign("completion", shell).out
    script = f"eval {shlex.quote(ign('completion', 'bash').out)}; complete -p ign"
    assert "-F _ign_completion" in subprocess.check_output(["bash", "-c", script], text=True)
