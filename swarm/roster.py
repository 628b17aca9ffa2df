"""The little that a node must know to build its tunnels, which have to be up before Raft can be."""

import msgspec

from swarm.join.token import Token
from swarm.overlay.addresses import tunnel_address
from swarm.records import NodeFacts
from swarm.state import State


class Member(msgspec.Struct, frozen=True):
    number: int
    facts: NodeFacts


class Roster(msgspec.Struct, frozen=True):
    cluster_id: str
    fingerprint: bytes  # of the swarm's key, which a recovery keeps
    version: int  # of the state that it was taken from
    node_subnet: str
    underlay_mtu: int
    members: dict[str, Member]

    @classmethod
    def of(cls, state: State) -> "Roster":
        cluster = state.cluster
        fingerprint = Token.of(cluster).fingerprint if cluster.is_swarm else b""
        nodes = (node for node in state.nodes.values() if node.standing != "excluded")
        members = {node.id: Member(node.number, node.facts) for node in nodes}
        return cls(cluster.id, fingerprint, state.version, cluster.node_subnet, cluster.underlay_mtu, members)

    def tunnel_addresses(self) -> dict[str, str]:
        return {key: tunnel_address(self.node_subnet, member.number) for key, member in self.members.items()}
