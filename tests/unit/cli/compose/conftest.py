import json
import os
import textwrap
from pathlib import Path

import pytest

from cli.compose.policy import NEVER
from cli.compose.project import Selection, load_project
from cli.compose.resolution import resolved
from cli.compose.stack_request import stack_request


class Shop:
    """A project's directory, which is also the working directory."""

    def __init__(self, ign):
        self._ign = ign
        self.directory = Path.cwd()

    def write(self, text, name="compose.yaml"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(textwrap.dedent(text).lstrip("\n"))

    def write_web(self, keys, rest=""):
        """`keys` begin on line 4."""
        lines = textwrap.indent(textwrap.dedent(keys).strip("\n"), "    ")
        self.write(f"services:\n  web:\n    image: app\n{lines}\n{textwrap.dedent(rest)}")

    def config(self, *flags):
        code, out, self.warnings = self._ign("stack", "config", "--json", *flags)
        assert code == 0, self.warnings
        return json.loads(out)

    def web(self, keys, rest=""):
        self.write_web(keys, rest)
        return self.config()["services"]["web"]

    def request(self, *files, restart=NEVER):
        return stack_request(resolved(load_project(Selection(files=files))), restart)

    def web_request(self, keys, rest=""):
        self.write_web(keys, rest)
        return next(service for service in self.request().services if service.name == "shop_web")

    def refusal(self, *words):
        code, out, error = self._ign(*words or ("stack", "config"))
        assert (code, out, error.count("\n")) == (1, "", 1), error
        return error.removeprefix("ign: ").strip()


@pytest.fixture
def shop(ign, tmp_path, monkeypatch):
    (tmp_path / "shop").mkdir()
    monkeypatch.chdir(tmp_path / "shop")
    for name in [name for name in os.environ if name.startswith("COMPOSE_")]:
        monkeypatch.delenv(name)
    return Shop(ign)
