"""Every way in which the state can change."""

from swarm.commands.images import AddImage
from swarm.commands.moves import AbortMove, BeginMove, CommitMove
from swarm.commands.nodes import AbandonReplicas, AddNode, FoundCluster, InitSwarm, SetNodeState, UpdateNode
from swarm.commands.services import CreateReplica, CreateService, RemoveService, ScaleService
from swarm.commands.vms import AssignVm, CreateVm, ExplainPending, RemoveVm, ReportVm, StopVm

AnyCommand = (
    FoundCluster
    | InitSwarm
    | AddNode
    | UpdateNode
    | SetNodeState
    | AbandonReplicas
    | AddImage
    | CreateVm
    | AssignVm
    | ExplainPending
    | ReportVm
    | StopVm
    | RemoveVm
    | CreateService
    | ScaleService
    | RemoveService
    | CreateReplica
    | BeginMove
    | CommitMove
    | AbortMove
)
