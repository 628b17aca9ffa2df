"""Ignite's side of the comparisons, through its API."""

from collections.abc import Iterable
from typing import Any

from bench import rest
from bench.commits import Target
from bench.lab import SAMPLE_IMAGE, Lab
from swarm.api import PREFIX


def create_service(name: str, replicas: int) -> rest.Request:
    return rest.post(f"{PREFIX}/services", name=name, image=SAMPLE_IMAGE, replicas=replicas)


def _add_and_remove(name: str) -> list[rest.Request]:
    return [create_service(name, 0), rest.Request("DELETE", f"{PREFIX}/services/{name}")]


def commit_target(lab: Lab) -> Target:
    nodes = lab.nodes()
    socket_by_role = {node["role"]: nodes[node["name"]].socket for node in lab.ask("n1", "node", "ls")}
    return Target(socket_by_role["leader"], socket_by_role["voter"], _add_and_remove)


class IgniteSwarm:
    def __init__(self, lab: Lab) -> None:
        self.sockets = {name: node.socket for name, node in lab.nodes().items()}
        self._lab = lab

    def leader(self) -> str:
        return self._lab.leader()

    def create_service(self, name: str, replicas: int) -> rest.Request:
        return create_service(name, replicas)

    def list_replicas(self, service: str) -> rest.Request:
        return rest.get(f"{PREFIX}/services/{service}/vms")

    def hosts(self, replicas: Iterable[Any]) -> list[str]:
        return [vm["node"] for vm in replicas if vm["state"] == "running"]
