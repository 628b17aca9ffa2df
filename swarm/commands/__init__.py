"""Every way in which the state can change."""

from swarm.commands import (
    cluster,
    files,
    images,
    moves,
    networks,
    nodes,
    operations,
    replicas,
    services,
    snapshots,
    stacks,
    vms,
    volumes,
)

AnyCommand = (
    cluster.FoundCluster
    | cluster.InitSwarm
    | cluster.RotateToken
    | cluster.SetAutoRebalance
    | nodes.AddNode
    | nodes.UpdateNode
    | nodes.SetAvailability
    | nodes.LabelNode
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
    | vms.StartVm
    | vms.PauseVm
    | vms.StopVm
    | vms.RemoveVm
    | services.CreateService
    | services.ScaleService
    | services.RemoveService
    | services.UpdateService
    | services.RollBackService
    | replicas.CreateReplica
    | replicas.AssignVirtualAddresses
    | replicas.RenumberReplica
    | replicas.PassReplica
    | replicas.FailReplica
    | replicas.FinishRollout
    | networks.CreateNetwork
    | networks.RemoveNetwork
    | networks.ConnectVm
    | networks.DisconnectVm
    | volumes.CreateVolume
    | volumes.RemoveVolume
    | files.CreateFile
    | files.RemoveFile
    | files.ShareKey
    | stacks.DeployStack
    | stacks.RemoveStack
    | moves.RequestMove
    | moves.AdmitMove
    | moves.ClaimMove
    | moves.CommitMove
    | moves.AbortMove
    | moves.FinishMove
    | moves.ReturnVm
    | operations.BeginOperation
    | operations.FinishOperation
    | operations.FailOperation
    | operations.ResumeVm
    | operations.AbandonRestore
    | operations.BranchVm
    | snapshots.RemoveSnapshot
    | snapshots.RelocateSnapshot
    | snapshots.ImportSnapshot
)
