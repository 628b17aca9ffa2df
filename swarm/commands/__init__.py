"""Every way in which the state can change."""

from swarm.commands import cluster, images, moves, nodes, services, vms

AnyCommand = (
    cluster.FoundCluster
    | cluster.InitSwarm
    | cluster.RotateToken
    | cluster.SetAutoRebalance
    | nodes.AddNode
    | nodes.UpdateNode
    | nodes.SetAvailability
    | nodes.SetNodeState
    | nodes.AbandonReplicas
    | nodes.BeginRemoval
    | nodes.ReleaseNode
    | nodes.RemoveNode
    | images.ImageCommand
    | vms.CreateVm
    | vms.AssignVm
    | vms.ExplainPending
    | vms.ReportVm
    | vms.StopVm
    | vms.RemoveVm
    | services.CreateService
    | services.ScaleService
    | services.RemoveService
    | services.CreateReplica
    | moves.RequestMove
    | moves.AdmitMove
    | moves.ClaimMove
    | moves.CommitMove
    | moves.AbortMove
    | moves.FinishMove
    | moves.ReturnVm
)
