"""Keeps a command out of the log until every node's release can apply it.

An older node would skip a command that it does not know, or overlook a field, and its state would part from
the others'. So a release that adds either raises LEVEL, and says here what needs the new one.
"""

from collections.abc import Iterator

import msgspec

from swarm.commands import AnyCommand
from swarm.errors import Conflict
from swarm.records import Node
from swarm.state import State

LEVEL = 2

# What level 1 has. A struct with no names is whole in it, or has gained only what a node may overlook.
_FIRST_LEVEL = {
    **dict.fromkeys(
        """FoundCluster InitSwarm RotateToken SetAutoRebalance UpdateNode SetAvailability SetNodeState
        AbandonReplicas BeginRemoval ReleaseNode RemoveNode AddImage AssignVm ExplainPending RemoveVm
        ScaleService RemoveService RequestMove AdmitMove ClaimMove CommitMove AbortMove FinishMove ReturnVm
        NodeFacts Platform""".split(),  # noqa: SIM905
        "",
    ),
    "AddNode": "node_id facts",
    "CreateVm": "vm_id name spec ports wanted_node",
    "ReportVm": "vm_id node_id epoch state exit_code reason platform",
    "StopVm": "vm_id timeout reason",
    "CreateService": "service_id name spec replicas ports singleton",
    "CreateReplica": "vm_id service_id slot failures outwaited",
    "VmSpec": "image image_digest command env vcpus memory_mib disk_mib",
    "Port": "published target",
}


def _novelties(value: object) -> Iterator[str]:
    if isinstance(value, tuple):
        for item in value:
            yield from _novelties(item)
    elif isinstance(value, msgspec.Struct):
        name = type(value).__name__
        if name not in _FIRST_LEVEL:
            yield name
        elif known := _FIRST_LEVEL[name].split():
            for field in msgspec.structs.fields(value):
                content = getattr(value, field.name)
                if field.name == "published" and not content:
                    yield "a port that the swarm chooses"
                elif field.name in known:
                    yield from _novelties(content)
                elif content != field.default and content != {}:
                    yield field.name


def _oldest_member(state: State) -> Node | None:
    members = (node for node in state.nodes.values() if node.standing != "excluded")
    return min(members, key=lambda node: node.facts.level, default=None)


def cluster_level(state: State) -> int:
    oldest = _oldest_member(state)
    return oldest.facts.level if oldest else LEVEL


def check_all_can_apply(state: State, command: AnyCommand) -> None:
    oldest = _oldest_member(state)
    if oldest and oldest.facts.level < LEVEL and (novelty := next(_novelties(command), None)):
        raise Conflict(
            f"node {oldest.name} runs an older release, which does not know {novelty}; "
            f"upgrade it, or remove it with `ign node rm {oldest.name}`"
        )
