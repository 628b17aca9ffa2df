"""Raft as this node sees it, and the swarm as a whole. Only the leader reports the latter."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import Metric

from agent.api.views import service_view, shown_state
from agent.metrics.families import gauge
from swarm.store import Store

_ROLES = ("leader", "voter", "learner")


def raft_metrics(store: Store) -> Iterator[Metric]:
    status, state = store.raft.status, store.state
    role = "leader" if status.is_leader else "voter" if store.node_id in status.voters else "learner"
    yield gauge("raft_role", "1 for this node's role.", ["role"], [([each], each == role) for each in _ROLES])
    yield gauge("raft_has_leader", "Whether this node knows a leader.", [], [([], status.leader is not None)])
    yield gauge("raft_term", "The present term.", [], [([], status.term)])
    yield gauge(
        "raft_applied_index", "The last entry that this node has applied.", [], [([], status.applied)]
    )
    yield gauge("raft_voters", "The number of voters.", [], [([], len(status.voters))])
    lags = [([state.node_name(member)], lag) for member, lag in store.raft.lags().items()]
    yield gauge("raft_lag_entries", "Entries of the leader's log that a member lacks.", ["node"], lags)


def swarm_metrics(store: Store) -> Iterator[Metric]:
    state = store.state
    if not store.raft.status.is_leader:
        return
    nodes = state.nodes.values()
    yield gauge(
        "node_up", "Whether the node is ready.", ["node"], [([n.name], n.state == "ready") for n in nodes]
    )
    capacity = [([node.name], node.facts.memory_mib << 20) for node in nodes]
    yield gauge("node_memory_bytes", "Memory that the node has for VMs.", ["node"], capacity)
    reserved = [([node.name], state.reserved_mib[node.id] << 20) for node in nodes]
    yield gauge("node_memory_reserved_bytes", "Memory that the node's VMs have.", ["node"], reserved)
    states = Counter(shown_state(state, vm) for vm in state.vms.values())
    yield gauge("vms", "VMs in each state.", ["state"], [([name], count) for name, count in states.items()])
    services = [service_view(state, service) for service in state.services.values()]
    for name, field, meaning in (
        ("wanted", "replicas", "Replicas that the service should have."),
        ("running", "running", "Replicas that run."),
        ("ready", "ready", "Replicas that are given connections."),
    ):
        samples = [([service.name], getattr(service, field)) for service in services]
        yield gauge(f"service_replicas_{name}", meaning, ["service"], samples)
    paused = [([s.name], bool(s.rollout and s.rollout.is_paused)) for s in state.services.values()]
    yield gauge("service_update_paused", "Whether a failure has paused its update.", ["service"], paused)
