"""Waits for a stack's services, in the order in which they start."""

import time
from collections.abc import Collection, Mapping, Sequence

from cli.client import Client
from cli.convergence import Convergence, await_convergence
from cli.progress import live_lines
from swarm.api.services import ServiceView
from swarm.api.vms import VmView
from swarm.errors import Conflict, NotFound, Unavailable

POLL_INTERVAL = 0.2
LONGEST_JOB_SECONDS = 3600


def services_of(client: Client, stack: str) -> dict[str, ServiceView]:
    return {each.name: each for each in client.get("/services", list[ServiceView]) if each.stack == stack}


def replicas_of(client: Client, service: ServiceView) -> list[VmView]:
    return client.get(f"/services/{service.id}/vms", list[VmView])


def has_ended(service: ServiceView) -> bool:
    return service.completed + service.failed >= service.replicas


def has_given_up(service: ServiceView) -> bool:
    """On a replica that failed, or on an update."""
    return service.failed > 0 or (service.rollout is not None and service.rollout.state == "paused")


def _await_turn(client: Client, stack: str, name: str, quiet: bool) -> ServiceView:
    """Its dependencies have started by now. A job among them may take long, or fail."""
    deadline = time.monotonic() + LONGEST_JOB_SECONDS
    judges: dict[str, Convergence] = {}
    with live_lines() as show:
        while True:
            services = services_of(client, stack)
            if name not in services:
                raise NotFound(f"{name} has been removed meanwhile; deploy the stack again")
            if not (service := services[name]).waits_for:
                return service
            check_can_start(service, services)
            if not quiet:
                show({name: service.waits_for})
            if (now := time.monotonic()) > deadline:
                raise Unavailable(f"{name} has not started: {service.waits_for}; the swarm goes on waiting")
            for other in filter(None, (services.get(each.service) for each in service.policy.depends_on)):
                judges.setdefault(other.id, Convergence(None)).is_reached(
                    other, replicas_of(client, other), now
                )
            time.sleep(POLL_INTERVAL)


def await_stack(
    client: Client, stack: str, names: Sequence[str], changed: Collection[str], *, quiet: bool
) -> None:
    for name in names:
        service = _await_turn(client, stack, name, quiet)
        is_updating = service.rollout is not None and (name in changed or service.rollout.state == "updating")
        await_convergence(client, service.id, quiet=quiet, goal="completed" if is_updating else None)


def check_can_start(service: ServiceView, services: Mapping[str, ServiceView]) -> None:
    for need in service.policy.depends_on if service.waits_for else ():
        other = services.get(need.service)
        if other is None or need.condition == "started":
            continue
        if other.failed or (other.completed and need.condition == "healthy"):
            raise Conflict(
                f"{service.name} cannot start: {service.waits_for}; see `ign service logs {other.name}`"
            )
