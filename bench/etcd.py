"""Debian's etcd with its default settings, on a lab's nodes. Its members talk through Ignite's tunnels."""

import base64
import contextlib
from collections.abc import Iterator

from bench import rest
from bench.baselines import daemon, unpacked
from bench.commits import Target
from bench.figures import progress
from bench.ignite import create_service
from bench.lab import Lab
from bench.programs import output, wait_for

_SOCKET = "client:0"  # etcd wants a host and a port even here, and makes a file of that name


def _base64(data: bytes | None) -> str:
    return base64.b64encode(data or b"").decode()


def _add_and_remove(name: str) -> list[rest.Request]:
    key, value = _base64(name.encode()), _base64(create_service(name, 0).body)
    return [rest.post("/v3/kv/put", key=key, value=value), rest.post("/v3/kv/deleterange", key=key)]


def _leads(socket: str) -> bool:
    status = rest.ask(socket, rest.post("/v3/maintenance/status"))
    return bool(status.get("leader") == status["header"]["member_id"])


@contextlib.contextmanager
def running_etcd(lab: Lab) -> Iterator[Target]:
    etcd = unpacked("etcd-server") / "usr/bin/etcd"
    progress(f"starting {output([etcd, '--version']).splitlines()[0]}")
    urls = {
        node: f"http://{lab.ask(node, 'node', 'inspect', node)[0]['tunnel_address']}:2380"
        for node in lab.nodes()
    }
    members = ",".join(f"{node}={url}" for node, url in urls.items())
    sockets = []
    with contextlib.ExitStack() as daemons:
        for node, url in urls.items():
            home = lab.directory / f"etcd-{node}"
            home.mkdir()
            options = (
                f"--name={node}",
                f"--initial-cluster={members}",
                f"--listen-peer-urls={url}",
                f"--initial-advertise-peer-urls={url}",
                f"--listen-client-urls=unix://{_SOCKET}",
                f"--advertise-client-urls=unix://{_SOCKET}",
            )
            daemons.enter_context(daemon(lab.on(node, etcd, *options), home))
            sockets.append(str(home / _SOCKET))
        (leader,) = wait_for("etcd to elect a leader", lambda: list(filter(_leads, sockets)))
        sockets.remove(leader)
        yield Target(leader, sockets[0], _add_and_remove)
