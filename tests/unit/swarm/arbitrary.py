"""Arbitrary commands over so few ids, names and ports that most of them collide or come too late."""

from msgspec.structs import replace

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
from swarm.images import Signature
from swarm.records import Definition, MoveFigures
from swarm.snapshots import Choices, Contents, Operation, Snapshot
from swarm.specs import FileGrant, Mount, NetworkUse, Placement, Policy, RestartPolicy, UpdatePolicy
from tests.unit.swarm.world import PLATFORM, add_image, facts, found, image, key, ports, spec

NODE_IDS = ["n1", "n2", "n3", "n4", "n5", ""]
NAMES = ["web", "WEB", "db", "lock", "a", "b"]
VOLUMES = ["a", "b", "a{{.Task.Slot}}"]
PLATFORMS = [None, None, PLATFORM, PLATFORM, replace(PLATFORM, accelerator="tcg")]


def arbitrary_command(random, state):
    """Mostly names what `state` holds, so that sequences get deep into the life of VMs and moves."""
    pick = random.choice

    def mostly(likely, others):
        return pick(likely) if likely and random.random() < 0.85 else pick(others)

    def node_id():
        return mostly(list(state.nodes), NODE_IDS)

    def some_facts():
        return facts(
            pick(["n1", "n2", "N2", "n3", "n4"]),
            public_key=key(pick(NODE_IDS)),
            join_port=pick([2377, 2377, 80]),
            memory_mib=pick([0, 1024, 2048, 2048]),
        )

    def some_spec():
        return spec(
            image=mostly(["app"], ["other", "?"]),
            memory_mib=pick([256, 512, 1024]),
            vcpus=mostly([1], [8]),
            reserved_millicpus=mostly([0], [1000]),
            networks=tuple(
                NetworkUse(name=name) for name in mostly([["default"]], [[], ["a"], ["a", "default"]])
            ),
            mounts=mostly([()], [(Mount(type="volume", source=name, target="/v"),) for name in VOLUMES]),
            configs=mostly([()], [(), (FileGrant(source="a"),)]),
        )

    def some_policy():
        return Policy(
            placement=Placement(
                constraints=mostly([()], [("node.labels.a==1",), ("?",)]), max_per_node=mostly([0], [1])
            ),
            update=UpdatePolicy(failure_action=pick(["pause", "rollback", "continue"])),
        )

    def some_ports():
        return ports(*random.choices([0, 80, 81, 82, 2377], k=pick([0, 0, 1, 2])))

    new_vm_id = f"vm{random.randrange(12)}"
    vm_id = mostly(list(state.vms), [new_vm_id])
    vm = state.vms.get(vm_id)
    pending = mostly([vm.id for vm in state.vms_on("")], [vm_id])
    some_move = {"vm_id": vm_id, "move_id": f"move{random.randrange(30)}"}
    live_move = mostly([{"vm_id": vm.id, "move_id": move.id} for vm, move in state.moves()], [some_move])
    service_id = mostly(list(state.services), NAMES)
    service = state.services.get(service_id)
    rollout = {
        "service_id": service_id,
        "serial": service.rollout.serial if service and service.rollout else 0,
    }
    on_trial = mostly([vm.id for vm in state.vms.values() if vm.replica and vm.replica.on_trial], [vm_id])
    outgoing = mostly([node.id for node in state.nodes.values() if node.standing != "member"], NODE_IDS)
    slot = pick([0, 1, 1, 2, 3])
    fingerprint = mostly([state.keyring.fingerprint] if state.keyring else [], [b"1", b"2"])
    snapshot_id = mostly([each.id for each in state.snapshots_of(vm_id)] or list(state.snapshots), ["?"])
    busy = mostly(state.vms_in_time_machine(), [None]) or vm
    busy_id = busy.id if busy else vm_id
    its_operation = {"vm_id": busy_id, "operation_id": busy.operation.id if busy and busy.operation else "?"}
    choices = Choices(disk_only=mostly([False], [True]))

    def some_operation():
        cause = pick(["request", "schedule", "hibernation", "time-travel", "time-travel"])
        return Operation(
            id=f"op{state.version}",
            cause=cause,
            label=pick(["", "a"]) if cause == "request" else "",
            target=snapshot_id if cause == "time-travel" else "",
            volumes_too=pick([True, False]),
            choices=choices,
        )

    def some_contents():
        volume_mib = (64,) * len(busy.volumes) if busy else ()
        return Contents(
            id=f"s{state.version}", size=1, has_memory=mostly([True], [False]), volume_mib=volume_mib
        )

    def an_import():
        snapshot = Snapshot(
            id=pick(["i1", "i2"]),
            size=1,
            has_memory=True,
            family="f",
            node_id=node_id(),
            vm_id="",
            vm_name="far",
            number=0,
            cause="import",
            created=0,
            operation_id="",
            spec=spec(image_digest=image("x").digest),
            cards=1,
        )
        return snapshots.ImportSnapshot(snapshot=snapshot, images=(add_image("x"),))

    often = [
        lambda: operations.BeginOperation(vm_id=vm_id, operation=some_operation()),
        lambda: operations.FinishOperation(**its_operation, contents=some_contents()),
        lambda: vms.CreateVm(
            vm_id=new_vm_id,
            name=pick(NAMES),
            spec=some_spec(),
            ports=some_ports(),
            wanted_node=mostly([""], NODE_IDS),
            spare_cards=pick([0, 2]),
            restart=pick([None, RestartPolicy()]),
        ),
        lambda: vms.AssignVm(vm_id=pending, node_id=node_id()),
        lambda: vms.ReportVm(
            vm_id=vm_id,
            node_id=mostly([vm.node_id] if vm else [], NODE_IDS),
            epoch=mostly([vm.epoch] if vm else [], [0, 1]),
            state=mostly(["running"], ["exited", "failed"]),
            platform=pick(PLATFORMS),
            run=mostly([vm.run] if vm else [], [0, 1]),
            health=mostly([""], ["starting", "unhealthy"]),
            restored=mostly([vm.restore.serial] if vm and vm.restore else [], [0]),
        ),
        lambda: replicas.CreateReplica(
            vm_id=new_vm_id,
            service_id=service_id,
            slot=slot,
            revision=mostly([service.revision] if service else [], [0, 1]),
            on_trial=pick([True, False]),
            beside=pick(["", *sorted(state.occupants(service_id, slot))]),
            node_id=f"n{slot}" if service and service.mode == "global" else mostly([""], NODE_IDS),
            outwaited=pick([0, service.unconfirmed_end if service else 1]),
        ),
        lambda: moves.RequestMove(
            **some_move,
            destination=pick(["", node_id()]),
            cause=pick(["request", "drain", "rebalance"]),
            source=mostly([""], NODE_IDS),
        ),
        lambda: moves.AdmitMove(**live_move, destination=node_id()),
        lambda: moves.ClaimMove(**live_move),
        lambda: moves.CommitMove(**live_move),
        lambda: nodes.SetNodeState(node_id=node_id(), state=mostly(["ready"], ["down"])),
    ]
    seldom = [
        found,
        an_import,
        lambda: operations.FailOperation(**its_operation, reason="the disk is full"),
        lambda: operations.ResumeVm(vm_id=busy_id, operation_id=f"op{state.version}", choices=choices),
        lambda: operations.AbandonRestore(
            vm_id=busy_id, serial=busy.restore.serial if busy and busy.restore else 0, reason="QEMU died"
        ),
        lambda: operations.BranchVm(
            vm_id=new_vm_id, name=pick(NAMES), snapshot_id=snapshot_id, choices=choices
        ),
        lambda: snapshots.RemoveSnapshot(snapshot_id=snapshot_id),
        lambda: snapshots.RelocateSnapshot(snapshot_id=snapshot_id, node_id=node_id()),
        lambda: cluster.InitSwarm(
            node_id=node_id(), facts=some_facts(), underlay_mtu=1400, signing_seed=b"s" * 32, join_secret=b"j"
        ),
        lambda: cluster.RotateToken(join_secret=random.randbytes(16)),
        lambda: cluster.SetAutoRebalance(enabled=pick([True, False])),
        lambda: nodes.AddNode(
            node_id=pick(NODE_IDS[:-1]), facts=some_facts(), in_place_of=pick([None, None, "", node_id()])
        ),
        lambda: nodes.UpdateNode(node_id=node_id(), facts=some_facts(), platform=pick(PLATFORMS)),
        lambda: nodes.SetAvailability(
            node_id=node_id(), availability=pick(["active"] * 2 + ["pause", "drain"])
        ),
        lambda: nodes.AbandonReplicas(node_id=node_id(), only_singletons=pick([True, False])),
        lambda: nodes.BeginRemoval(node_id=node_id(), force=pick([True, False])),
        lambda: nodes.ReleaseNode(node_id=outgoing),
        lambda: nodes.RemoveNode(node_id=outgoing),
        lambda: add_image(pick(["app", "other"]), image(pick("xy"), mostly([("serve",)], [()])), node_id()),
        lambda: images.SignImage(digest=image(pick("xy")).digest, signature=Signature(pick("ab"), "", "")),
        lambda: images.TagImage(digest=image(pick("xy")).digest, names=(pick(["x:1", "y:1"]),)),
        lambda: images.RemoveImage(
            digest=image(pick("xy")).digest,
            names=pick([(), tuple(state.tags)]),
            only_names=pick([True, False]),
        ),
        lambda: vms.ExplainPending(vm_id=pending, reason="no room"),
        lambda: vms.StopVm(vm_id=vm_id, timeout=pick([0, 10]), manner=pick(["", "kill", "restart"])),
        lambda: vms.RemoveVm(vm_id=vm_id, force=pick([True, False])),
        lambda: services.CreateService(
            service_id=pick(NAMES),
            name=pick(NAMES),
            spec=some_spec(),
            replicas=pick([1, 3]),
            ports=some_ports(),
            singleton=pick([True, False]),
            mode=mostly(["replicated"], ["global"]),
            policy=some_policy(),
        ),
        lambda: services.UpdateService(
            service_id=service_id,
            definition=Definition(
                spec=some_spec(), replicas=pick([1, 3]), ports=some_ports(), policy=some_policy()
            ),
            version=mostly([None], [1]),
            force=pick([True, False]),
        ),
        lambda: stacks.DeployStack(
            stack=pick("st"),
            networks=pick([(), (networks.CreateNetwork(network_id=f"id{state.version}", name="a"),)]),
            volumes=pick([(), (volumes.CreateVolume(name="a"),)]),
            files=mostly(
                [()],
                [(files.CreateFile(kind="config", file_id=f"id{state.version}", name="a", content=b"x"),)],
            ),
            services=tuple(
                services.CreateService(
                    service_id=pick(NAMES),
                    name=name,
                    spec=some_spec(),
                    replicas=1,
                    ports=some_ports(),
                    policy=some_policy(),
                )
                for name in random.sample(NAMES, pick([0, 1, 2]))
            ),
            prune=pick([True, False]),
        ),
        lambda: stacks.RemoveStack(stack=pick("st"), volumes=pick([True, False])),
        lambda: services.RollBackService(service=service_id),
        lambda: replicas.AssignVirtualAddresses(service_id=service_id),
        lambda: replicas.RenumberReplica(
            vm_id=mostly([vm.id for vm in state.vms.values() if vm.replica and vm.is_serving], [vm_id]),
            in_place_of=pending,
        ),
        lambda: replicas.PassReplica(vm_id=on_trial),
        lambda: replicas.FailReplica(**rollout, vm_id=on_trial, slots=3, message="it failed"),
        lambda: replicas.FinishRollout(**rollout),
        lambda: vms.StartVm(vm_id=vm_id, after_run=mostly([None], [0])),
        lambda: vms.PauseVm(vm_id=vm_id, paused=pick([True, False])),
        lambda: nodes.LabelNode(
            node_id=node_id(), add={"a": pick("12")}, remove=mostly([()], [("a",), ("b",)])
        ),
        lambda: networks.CreateNetwork(
            network_id=f"id{state.version}",
            name=pick("ab"),
            subnet=pick(["", "10.9.0.0/29", "10.213.0.0/24"]),
            internal=pick([True, False]),
        ),
        lambda: networks.RemoveNetwork(network=pick(["a", "b", "default"])),
        lambda: networks.ConnectVm(
            vm=vm_id, network=pick(["a", "b", "default"]), address=mostly([""], ["10.9.0.2"])
        ),
        lambda: networks.DisconnectVm(vm=vm_id, network=pick(["a", "b", "default"])),
        lambda: volumes.CreateVolume(name=pick("ab"), size_mib=pick([0, 64])),
        lambda: volumes.RemoveVolume(volume=pick("ab")),
        lambda: files.CreateFile(
            kind=pick(["secret", "config"]),
            file_id=f"id{state.version}",
            name=pick("ab"),
            content=b"x",
            fingerprint=fingerprint,
        ),
        lambda: files.RemoveFile(kind=pick(["secret", "config"]), file=pick("ab")),
        lambda: files.ShareKey(
            fingerprint=fingerprint, copies={key("sealing n1"): b"k"}, replaces=pick([b"", b"1"])
        ),
        lambda: services.ScaleService(service=service_id, replicas=random.randrange(4)),
        lambda: services.RemoveService(service=pick([*NAMES, ""])),
        lambda: moves.AbortMove(**live_move, reason="called off"),
        lambda: moves.FinishMove(
            **live_move, figures=pick([None, MoveFigures(rounds=2, bytes=9, total_ms=5, downtime_ms=1)])
        ),
        lambda: moves.ReturnVm(**live_move, reason="QEMU died"),
    ]
    return pick(often * 5 + seldom)()
