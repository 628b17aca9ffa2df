"""The cluster as a whole."""

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.nodes import UpdateNode
from swarm.errors import Conflict
from swarm.records import Cluster, Network, Node, NodeFacts
from swarm.specs import DEFAULT_NETWORK
from swarm.state import State


class FoundCluster(Command, frozen=True, kw_only=True):
    """The first entry of every log: a cluster of one node."""

    cluster: Cluster
    subnet: str
    node_id: str
    facts: NodeFacts

    def apply(self, state: State, now: float) -> None:
        if state.founded:
            raise Conflict("the cluster exists already")
        state.founded = self.cluster
        state.networks[DEFAULT_NETWORK] = Network(name=DEFAULT_NETWORK, vni=1, subnet=self.subnet)
        state.nodes[self.node_id] = Node(
            id=self.node_id, number=1, facts=self.facts, joined=now, state="ready"
        )


class InitSwarm(Command, frozen=True, kw_only=True):
    node_id: str
    facts: NodeFacts
    underlay_mtu: int
    signing_seed: bytes
    join_secret: bytes

    def apply(self, state: State, now: float) -> None:
        if state.cluster.is_swarm:
            raise Conflict("this node is already part of a swarm")
        UpdateNode(node_id=self.node_id, facts=self.facts).apply(state, now)
        state.founded = replace(
            state.cluster,
            underlay_mtu=self.underlay_mtu,
            signing_seed=self.signing_seed,
            join_secret=self.join_secret,
        )


class RotateToken(Command, frozen=True, kw_only=True):
    join_secret: bytes

    def apply(self, state: State, now: float) -> None:
        state.founded = replace(state.cluster, join_secret=self.join_secret)


class SetAutoRebalance(Command, frozen=True, kw_only=True):
    enabled: bool

    def apply(self, state: State, now: float) -> None:
        state.founded = replace(state.cluster, auto_rebalance=self.enabled)
