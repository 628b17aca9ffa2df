import sys

import pytest

from swarm.errors import HostError
from swarm.overlay import names, wireguard_go

BINDS_BUT_NEVER_LISTENS = """#!{python}
import socket, time
control = socket.socket(socket.AF_UNIX)
control.bind("{path}")
time.sleep(0.1)
"""


async def test_it_has_not_started_until_its_socket_listens(tmp_path, monkeypatch):
    program, path = tmp_path / "wireguard-go", tmp_path / "control"
    program.write_text(BINDS_BUT_NEVER_LISTENS.format(python=sys.executable, path=path))
    program.chmod(0o755)
    monkeypatch.setattr(wireguard_go, "find_wireguard_go", lambda: str(program))
    monkeypatch.setattr(names, "control_socket", lambda _: path)
    with pytest.raises(HostError, match="did not start"):
        await wireguard_go.WireGuardGo(tmp_path, "ign-wtest").start()
    assert not (tmp_path / "wireguard-go.log").read_text()
