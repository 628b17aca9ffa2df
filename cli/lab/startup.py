"""Brings a lab from nothing to a swarm that is ready, as an operator would."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from cli import local_agent
from cli.client import Client
from cli.lab import uplink
from cli.lab.lab import Lab, LabNode
from cli.output import complain
from swarm.api.cluster import Check, Info, InitRequest, Invitation, JoinRequest
from swarm.api.nodes import NodeView
from swarm.decisions.voters import wanted_voters
from swarm.errors import HostError, Unavailable
from swarm.overlay.host_firewall import find_obstacles

TIMEOUT = 120
_AT_ONCE = 4


def _failures() -> list[Check]:
    """The host's firewall has no say in the nodes' namespaces."""
    checks = local_agent.examine_this_machine()
    return [check for check in checks if check.status == "failed" and check.name != "firewall"]


def check_uplink() -> None:
    for obstacle in asyncio.run(find_obstacles("forward", uplink.LINK_PREFIX)):
        complain(f"{obstacle.chain} drops what the lab sends beyond this machine; {obstacle.remedy}")


def check_machine() -> None:
    failures = _failures()
    if failures and failures[0].name == "kernel":
        complain("fetching the distribution's guest kernel with apt")
        local_agent.fetch_kernel()
        failures = _failures()
    if failures:
        raise HostError(f"{failures[0].name}: {failures[0].detail}; {failures[0].remedy}")


def _wait(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise Unavailable(f"{what} within {TIMEOUT} s")
        time.sleep(0.05)


def await_agent(lab: Lab, node: LabNode) -> None:
    def answers() -> bool:
        if node.pid is None:
            last_words = lab.log(node).read_text(errors="replace").strip().rpartition("\n")[2]
            raise HostError(f"the agent of {node.name} ended: {last_words}")
        try:
            Client(str(lab.socket(node))).get("/info", Info)
        except Unavailable:
            return False
        return True

    _wait(f"the agent of {node.name} did not start", answers)


def start_agents(lab: Lab) -> None:
    for first in range(0, len(lab.nodes), _AT_ONCE):
        batch = lab.nodes[first : first + _AT_ONCE]
        for node in batch:
            asyncio.run(lab.start(node))
        for node in batch:
            await_agent(lab, node)


def form_swarm(lab: Lab) -> None:
    clients = [Client(str(lab.socket(node))) for node in lab.nodes]
    invitation = clients[0].post("/swarm/init", InitRequest(), Invitation)
    request = JoinRequest(address=invitation.address, token=invitation.token)
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(lambda client: client.post("/swarm/join", request, Info), clients[1:]))

    def is_ready() -> bool:
        nodes = clients[-1].get("/nodes", list[NodeView])
        voters = sum(node.role != "learner" for node in nodes)
        return all(node.state == "ready" for node in nodes) and voters == wanted_voters(
            len(nodes), len(nodes)
        )

    _wait("the swarm was not ready", is_ready)
