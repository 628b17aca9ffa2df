"""Services of the sample image on a lab, and clients that keep them busy."""

import contextlib
import threading
from collections import Counter

from tests.harness.lab import IMAGE, SMALL
from tests.harness.machines import connect_from
from tests.harness.waiting import eventually

# It listens only after a while, answers slowly, and dies at once on SIGTERM: it spares the cluster nothing.
SLOW_SERVER = """
mkdir -p /www/cgi-bin
printf '#!/bin/sh\\nsleep 0.4\\necho\\necho %s $(hostname)\\n' "$VERSION" > /www/cgi-bin/slow
chmod +x /www/cgi-bin/slow
sleep 1
exec httpd -f -p 80 -h /www
"""


@contextlib.contextmanager
def service(lab, name, *flags, script=None):
    command = ("sh", "-c", script) if script else ()
    try:
        lab.ign("n1", "service", "create", "--name", name, *SMALL, *flags, IMAGE, *command)
        yield
    finally:
        lab.attempt("n1", "service", "rm", name)
        eventually(lambda: all(vm["service"] != name for vm in lab.get("n1", "/vms?all=1")))


def replicas(lab, name, node="n1", **wanted):
    vms = lab.get(node, f"/services/{name}/vms")
    return [vm for vm in vms if all(vm[field] == value for field, value in wanted.items())]


def ask_slowly(lab, node, port):
    """The version and the host name that answer, or what went wrong."""
    try:
        with connect_from(lab, "switch", lab.address(node), port, timeout=60) as connection:
            connection.sendall(b"GET /cgi-bin/slow HTTP/1.0\r\n\r\n")
            head, _, body = connection.makefile().read().partition("\n\n")
    except OSError as error:
        return f"failed on {node}: {error!r}"
    return (
        body.strip() if " 200 " in head and len(body.split()) == 2 else f"failed on {node}: {head!r} {body!r}"
    )


@contextlib.contextmanager
def steady_load(lab, port):
    """One client for each node. Yields a count of the answers, which grows as they come."""
    answers, done = Counter(), threading.Event()

    def keep_asking(node):
        for _ in range(5000):
            if done.is_set():
                return
            answers[ask_slowly(lab, node, port)] += 1

    clients = [threading.Thread(target=keep_asking, args=(node,)) for node in lab.nodes]
    for client in clients:
        client.start()
    try:
        yield answers
    finally:
        done.set()
        for client in clients:
            client.join()
