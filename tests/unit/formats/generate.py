"""Writes a new set of fixtures in the present formats: `python -m tests.unit.formats.generate NAME`.

Make a set whenever a stored format gains something. Sets are never changed or removed: each stands for
the files that some release has left on users' disks. A new command goes at the end of `history`.
"""

import asyncio
import contextlib
import gzip
import sys
import tempfile
from pathlib import Path

from msgspec.structs import replace

from agent import identity
from agent.backup import write_backup
from agent.images.store import BlobStore
from agent.vms import log, resources
from swarm import specs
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
from swarm.host.files import store_record
from swarm.images import ImageConfig, Signature
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.raft import found_from_snapshot
from swarm.records import Definition, MoveFigures, MoveLimits
from swarm.roster import Roster
from swarm.sealing import SecretsKey, sealing_key
from swarm.snapshots import Choices, Contents, Operation, Snapshot
from swarm.store import Store
from tests.unit.snapshots.samples import write_snapshot
from tests.unit.swarm.world import PLATFORM, add_image, blob, facts, found, image, key, ports, spec

SETS = Path(__file__).with_name("sets")
BLOBS = (b"manifest of app", b"rootfs of app")


def start(vm_id, node_id):
    yield vms.AssignVm(vm_id=vm_id, node_id=node_id)
    yield vms.ReportVm(vm_id=vm_id, node_id=node_id, epoch=0, state="running", platform=PLATFORM)


def move(move_id, source, destination):
    ids = {"vm_id": "db", "move_id": move_id}
    limits = MoveLimits(max_downtime_ms=50, bandwidth=1 << 20, timeout=60)
    yield moves.RequestMove(**ids, destination=destination, cause="rebalance", limits=limits, source=source)
    yield moves.AdmitMove(**ids, destination=destination)
    yield moves.ClaimMove(**ids)
    yield moves.CommitMove(**ids)


def history():
    """Every command, and all of them accepted. Values differ from the defaults, so a lost one shows."""
    config = ImageConfig(("init",), ("serve",), ("LANG=C",), "/srv", "www", "SIGQUIT")
    workload = spec(command=("serve", "café"), env=("A=1",), vcpus=2, memory_mib=256, disk_mib=64)
    yield found()
    yield cluster.InitSwarm(
        node_id="n1", facts=facts("n1"), underlay_mtu=9000, signing_seed=b"s" * 32, join_secret=b"o" * 16
    )
    yield cluster.RotateToken(join_secret=b"j" * 16)
    yield cluster.SetAutoRebalance(enabled=True)
    for name in ("n2", "n3"):
        yield nodes.AddNode(node_id=name, facts=facts(name))
        yield nodes.SetNodeState(node_id=name, state="ready")
    yield nodes.UpdateNode(node_id="n2", facts=facts("n2", cpus=8), platform=PLATFORM)
    yield add_image(content=replace(image(), config=config, created=1.5e9))

    yield vms.CreateVm(vm_id="db", name="db", spec=workload, ports=ports(5432), wanted_node="n1")
    yield vms.ExplainPending(vm_id="db", reason="no room")
    yield from start("db", "n1")
    yield moves.RequestMove(vm_id="db", move_id="cancelled")
    yield moves.AbortMove(vm_id="db", move_id="cancelled", reason="not now", outcome="cancelled")
    yield from move("returned", "n1", "n2")
    yield moves.ReturnVm(vm_id="db", move_id="returned", reason="QEMU died")
    yield from move("done", "n1", "n2")
    figures = MoveFigures(rounds=3, bytes=1 << 33, total_ms=900.5, downtime_ms=25.5)
    yield moves.FinishMove(vm_id="db", move_id="done", figures=figures)
    yield from move("live", "n2", "n1")

    yield services.CreateService(
        service_id="lock", name="lock", spec=workload, replicas=0, ports=ports(8080), singleton=True
    )
    yield services.ScaleService(service="lock", replicas=1)
    yield replicas.CreateReplica(vm_id="lock.1", service_id="lock", slot=1, failures=2, outwaited=1)
    yield from start("lock.1", "n3")
    yield services.CreateService(service_id="old", name="old", spec=workload, replicas=1)
    yield services.RemoveService(service="old")

    yield vms.CreateVm(vm_id="job", name="job", spec=workload)
    yield from start("job", "n2")
    yield vms.StopVm(vm_id="job", timeout=3)
    yield vms.ReportVm(vm_id="job", node_id="n2", epoch=0, state="exited", exit_code=143, reason="stopped")
    yield vms.CreateVm(vm_id="scratch", name="scratch", spec=workload)
    yield vms.RemoveVm(vm_id="scratch", force=True)

    yield nodes.SetAvailability(node_id="n2", availability="pause")
    yield nodes.SetNodeState(node_id="n3", state="down")
    yield nodes.AbandonReplicas(node_id="n3", only_singletons=True)
    yield nodes.BeginRemoval(node_id="n3", force=True)
    yield nodes.ReleaseNode(node_id="n3")
    yield nodes.RemoveNode(node_id="n3")
    yield from services_and_networks(workload)


def services_and_networks(workload):
    secrets_key, own = SecretsKey(), sealing_key(key("not a real key"))
    yield nodes.UpdateNode(node_id="n1", facts=facts("n1", sealing_key=own))
    yield nodes.LabelNode(node_id="n1", add={"zone": "east", "old": ""}, remove=("old",))
    yield files.ShareKey(fingerprint=secrets_key.fingerprint, copies={own: secrets_key.seal_for(own)})
    content = secrets_key.encrypt("password", b"hunter2")
    yield files.CreateFile(
        kind="secret", file_id="s", name="password", content=content, fingerprint=secrets_key.fingerprint
    )
    for name in ("site", "gone"):
        yield files.CreateFile(kind="config", file_id=name, name=name, content=b"\xff", labels={"a": "b"})
        yield volumes.CreateVolume(name=name, size_mib=64, labels={"a": "b"})
        yield networks.CreateNetwork(
            network_id=name, name=name, internal=True, labels={"a": "b"}, routes={"10.216.0.0/24": "n1"}
        )
    yield add_image("gone")
    yield images.SignImage(
        digest=image().digest, signature=Signature("ed25519:a2V5", image().rootfs.digest, "c2ln")
    )
    yield images.TagImage(digest=image("gone").digest, names=("gone:2",))
    yield images.RemoveImage(digest=image("gone").digest, names=("gone:latest",), only_names=True)
    yield images.RemoveImage(digest=image("gone").digest, names=("gone:2",))
    yield files.RemoveFile(kind="config", file="gone")
    yield volumes.RemoveVolume(volume="gone")
    yield networks.RemoveNetwork(network="gone")
    full = replace(
        workload,
        reserved_millicpus=500,
        iops_limit=100,
        entrypoint=("env",),
        user="1:2",
        workdir="/w",
        hostname="h",
        labels={"a": "b"},
        tty=True,
        stdin=True,
        networks=(specs.NetworkUse(name="site", aliases=("alias",)),),
        secrets=(specs.FileGrant(source="password", target="p", uid=1, gid=2, mode=0o400),),
        configs=(specs.FileGrant(source="site"),),
        healthcheck=specs.HealthCheck(
            test=("CMD", "true"), interval=1, timeout=2, start_period=3, start_interval=4, retries=5
        ),
        stop_signal="HUP",
        stop_grace_period=3,
        drain_period=4,
        cold_boot=True,
    )
    mount = specs.Mount(type="volume", source="site", target="/d", read_only=True, no_copy=True, size_mib=64)
    restart = specs.RestartPolicy(condition="on-failure", delay=1, max_attempts=2, window=3)
    yield vms.CreateVm(
        vm_id="pet",
        name="pet",
        spec=replace(full, mounts=(mount,)),
        spare_cards=2,
        restart=restart,
        remove_after=1,
    )
    yield from start("pet", "n1")
    yield vms.ReportVm(vm_id="pet", node_id="n1", epoch=0, state="exited", exit_code=1)
    yield vms.StartVm(vm_id="pet", after_run=0, failures=1)
    yield vms.ReportVm(vm_id="pet", node_id="n1", epoch=0, run=1, state="running", health="healthy")
    yield vms.PauseVm(vm_id="pet", paused=True)
    yield networks.ConnectVm(vm="pet", network="default", aliases=("cat",), address="10.213.9.9")
    yield networks.DisconnectVm(vm="pet", network="site")

    update = specs.UpdatePolicy(
        parallelism=2,
        delay=1,
        order="start-first",
        monitor=2,
        failure_action="continue",
        max_failure_ratio=0.5,
    )
    placement = specs.Placement(
        constraints=("node.labels.zone==east",), spread_over=("node.labels.zone",), max_per_node=2
    )
    policy = specs.Policy(
        labels={"a": "b"}, placement=placement, restart=restart, update=update, rollback=update
    )
    dns = (specs.Port(published=53, target=5353, protocol="udp", mode="host"),)
    yield services.CreateService(
        service_id="dns", name="dns", spec=full, replicas=0, ports=dns, mode="global", policy=policy
    )
    yield replicas.AssignVirtualAddresses(service_id="dns")
    yield services.UpdateService(
        service_id="dns", definition=Definition(spec=workload, replicas=0), force=True
    )
    serial = yield services.RollBackService(service="dns")
    trial = {"service_id": "dns", "slot": 1, "node_id": "n1", "on_trial": True}
    yield replicas.CreateReplica(vm_id="dns.1", **trial)
    yield from start("dns.1", "n1")
    yield replicas.PassReplica(vm_id="dns.1")
    yield replicas.CreateReplica(vm_id="dns.1 again", beside="dns.1", **trial)
    yield replicas.FailReplica(service_id="dns", serial=serial, vm_id="dns.1 again", slots=1, message="ill")
    yield replicas.FinishRollout(service_id="dns", serial=serial)
    yield vms.StopVm(vm_id="dns.1", reason="it is outdated", manner="kill")
    yield services.CreateService(service_id="pair", name="pair", spec=workload, replicas=2)
    for slot in (1, 2):
        yield replicas.CreateReplica(vm_id=f"pair.{slot}", service_id="pair", slot=slot, is_owed=True)
    yield from start("pair.2", "n1")
    yield replicas.RenumberReplica(vm_id="pair.2", in_place_of="pair.1")

    own_kernel = replace(workload, kernel="app", snapshots=specs.SnapshotPolicy(interval=60, keep=3))
    order = specs.Policy(
        depends_on=(specs.Dependency(service="dns", condition="healthy"),), endpoint_mode="dnsrr"
    )
    yield stacks.DeployStack(
        stack="shop",
        networks=(networks.CreateNetwork(network_id="shop", name="shop_net", subnet="10.9.0.0/24"),),
        volumes=(volumes.CreateVolume(name="shop_data"),),
        files=(files.CreateFile(kind="config", file_id="shop", name="shop_site", content=b"x"),),
        kept_files=(("config", "shop_site"),),
        services=(
            services.CreateService(
                service_id="shop", name="shop_web", spec=own_kernel, replicas=1, policy=order
            ),
        ),
        prune=True,
    )
    yield stacks.RemoveStack(stack="other", volumes=True)
    yield from time_machine()


def time_machine():
    def save(name, **operation):
        yield operations.BeginOperation(vm_id="saved", operation=Operation(id=name, **operation))
        contents = Contents(id=name, size=1 << 33, has_memory=True, sealed_key=b"k")
        return (yield operations.FinishOperation(vm_id="saved", operation_id=name, contents=contents))

    choices = Choices(allow_incompatible=True)
    yield vms.CreateVm(vm_id="saved", name="saved", spec=spec(memory_mib=128))
    yield from start("saved", "n1")
    yield from save("first", cause="request", label="café")
    yield operations.BeginOperation(vm_id="saved", operation=Operation(id="failed", cause="schedule"))
    yield operations.FailOperation(vm_id="saved", operation_id="failed", reason="the disk is full")
    serial = yield from save("undo", cause="time-travel", target="first", volumes_too=True, choices=choices)
    serial = yield operations.AbandonRestore(vm_id="saved", serial=serial, reason="QEMU died")
    yield vms.ReportVm(vm_id="saved", node_id="n1", epoch=0, state="running", restored=serial)
    yield from save("asleep", cause="hibernation")
    yield snapshots.RemoveSnapshot(snapshot_id="undo")
    yield snapshots.RelocateSnapshot(snapshot_id="first", node_id="n2")
    yield operations.ResumeVm(vm_id="saved", operation_id="awake", choices=choices)
    yield operations.BranchVm(
        vm_id="fork", name="fork", snapshot_id="first", wanted_node="n2", choices=choices
    )
    imported = Snapshot(
        id="imported",
        size=5,
        has_memory=False,
        volume_mib=(64,),
        family="abc",
        node_id="n1",
        vm_id="",
        vm_name="far",
        number=0,
        cause="import",
        created=0,
        operation_id="",
        spec=spec(image_digest=image("far").digest),
        cards=3,
    )
    config = files.CreateFile(kind="config", file_id="far", name="far", content=b"x")
    yield snapshots.ImportSnapshot(snapshot=imported, images=(add_image("far"),), files=(config,))


def encoded(commands):
    """Each command's `yield` gives the version that the state has once it is applied."""
    entries, version = [], None
    with contextlib.suppress(StopIteration):
        while True:
            command, seen = commands.send(version), len(entries)
            entries.append(encode_entry(Entry(b"%016d" % seen, 1.7e9 + seen, seen, command, "a reason")))
            version = len(entries)
    return entries


def replay(entries):
    machine = ClusterMachine()
    for entry in entries:
        raise_if_refused(machine.apply(entry))
    return machine


async def raft_log(scratch, entries):
    """Holds a snapshot and the entries after it."""
    await asyncio.to_thread(found_from_snapshot, scratch, "n1", replay(entries[:20]).snapshot()())
    store = Store()
    await store.open("n1", scratch, bootstrap=False)
    for entry in entries[20:]:
        raise_if_refused(await store.raft.propose(entry))
    await store.close()
    return (scratch / "log").read_bytes()


async def backup(scratch, state):
    store = BlobStore(scratch)
    for content in BLOBS:
        store.path(blob(content).digest).write_bytes(content)
    return b"".join([part async for part in write_backup(state.tables(), list(map(blob, BLOBS)), store)])


async def write_vm_log(directory):
    vm_log = log.VmLog(directory)
    await vm_log.append(log.encode([log.Record(log.BOOT, 10**18, 0, b"")]), cursor=4096)
    for number, (kind, data) in enumerate(
        ((log.STDOUT, b"out\n"), (log.STDERR, b"\xff"), (log.EXIT, b"3")), 1
    ):
        await vm_log.append(log.encode([log.Record(kind, 10**18 + number, 100 * number, data)]))


def write_set(directory):
    directory.mkdir(parents=True)
    entries = encoded(history())
    machine = replay(entries)
    state = machine.state
    (directory / "entries.hex").write_text("".join(f"{entry.hex()}\n" for entry in entries))
    (directory / "snapshot").write_bytes(machine.snapshot()())
    with tempfile.TemporaryDirectory() as scratch:
        content = asyncio.run(raft_log(Path(scratch, "raft"), entries))
        (directory / "raft-log.gz").write_bytes(gzip.compress(content, mtime=0))  # it ends in many zeros
        (directory / "backup").write_bytes(asyncio.run(backup(Path(scratch, "blobs"), state)))
    node = identity.Identity(
        node_id="n1",
        cluster_id="cluster",
        private_key=key("not a real key"),
        tag="0123abcd",
        roster=Roster.of(state),
        unannounced_images=(add_image("other"),),
    )
    store_record(directory / "node.json", node, identity.FORMAT_VERSION)
    intent = resources.Intent.of(state, state.vms["db"], 2, PLATFORM)
    store_record(directory / "vm.json", intent, resources.FORMAT_VERSION)
    asyncio.run(write_vm_log(directory))
    asyncio.run(write_snapshot(directory / "vm-snapshot"))


if __name__ == "__main__":
    write_set(SETS / sys.argv[1])
