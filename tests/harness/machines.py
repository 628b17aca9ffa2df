"""Looks at a lab's nodes from outside Ignite: their processes, links, files and sockets."""

import contextlib
import json
import os
import socket
import subprocess
from pathlib import Path

from tests.harness import netns


def namespace(lab, node):
    """`node` may be "switch", a machine on the underlay that is no member."""
    return lab.nodes["n1"]["netns"].removesuffix("n1") + node


def run_on(lab, node, *command, stdin=None):
    full = ["ip", "netns", "exec", namespace(lab, node), *command]
    return subprocess.run(full, input=stdin, capture_output=True, text=True, check=True, timeout=60).stdout


def socket_on(lab, node, *arguments):
    with netns.entered(Path("/run/netns", namespace(lab, node))):
        return socket.socket(*arguments)


def connect_from(lab, node, address, port, timeout=60):
    connection = socket_on(lab, node)
    try:
        connection.settimeout(timeout)
        connection.connect((address, port))
    except OSError:
        connection.close()
        raise
    return connection


def try_connect_from(lab, node, address, port):
    with contextlib.suppress(OSError):
        connection = connect_from(lab, node, address, port, timeout=2)
        connection.settimeout(60)
        return connection
    return None


def http_get(lab, node, address, port):
    """The body, or None."""
    with contextlib.suppress(OSError), connect_from(lab, node, address, port, timeout=5) as connection:
        connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
        return connection.makefile().read().partition("\n\n")[2].strip()
    return None


def processes(lab, node):
    """Command lines by pid."""
    pids = subprocess.run(
        ["ip", "netns", "pids", namespace(lab, node)], capture_output=True, text=True
    ).stdout
    found = {}
    for pid in pids.split():
        with contextlib.suppress(OSError):
            found[int(pid)] = Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ")
    return found


def qemus(lab, node, vm_id=""):
    return sorted(pid for pid, line in processes(lab, node).items() if "microvm" in line and vm_id in line)


def taps(lab, node, prefix="ignt"):
    links = json.loads(run_on(lab, node, "ip", "-json", "link"))
    return sorted(link["ifname"] for link in links if link["ifname"].startswith(prefix))


def vm_directories(lab, node):
    return sorted(os.listdir(lab.home(node) / "data" / "vms"))  # noqa: PTH208


def holdings(lab, node):
    """All that VMs can leave behind on a node."""
    helpers = [
        pid for pid, line in processes(lab, node).items() if "watchdog.py" in line or "virtiofsd" in line
    ]
    return {
        "processes": qemus(lab, node) + helpers,
        "taps": taps(lab, node),
        "spare taps": taps(lab, node, "igns"),
        "directories": vm_directories(lab, node),
    }


NOTHING = {"processes": [], "taps": [], "spare taps": [], "directories": []}
ONE_STANDALONE_VM = {"processes": 1, "taps": 1, "spare taps": 2, "directories": 1}


def counts(held):
    return {kind: len(things) for kind, things in held.items()}


@contextlib.contextmanager
def dropping(lab, node, hook, rule):
    """Drops the packets that match, for the time being."""
    table = f"fault_{hook}"
    ruleset = f"table inet {table} {{ chain c {{ type filter hook {hook} priority -400; {rule} drop; }}; }}"
    run_on(lab, node, "nft", "-f", "-", stdin=ruleset)
    try:
        yield
    finally:
        with contextlib.suppress(subprocess.CalledProcessError):  # the node may have lost power meanwhile
            run_on(lab, node, "nft", "delete", "table", "inet", table)
