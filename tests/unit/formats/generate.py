"""Writes a new set of fixtures in the present formats: `python -m tests.unit.formats.generate NAME`.

Make a set whenever a stored format gains something. Sets are never changed or removed: each stands for
the files that some release has left on users' disks. A new command goes at the end of `history`.
"""

import asyncio
import gzip
import sys
import tempfile
from pathlib import Path

from msgspec.structs import replace

from agent import identity
from agent.backup import write_backup
from agent.images.store import BlobStore
from agent.vms import log, resources
from swarm.commands import cluster, moves, nodes, replicas, services, vms
from swarm.host.files import store_record
from swarm.images import ImageConfig
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.raft import found_from_snapshot
from swarm.records import MoveFigures, MoveLimits
from swarm.roster import Roster
from swarm.store import Store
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
    entries = [
        encode_entry(Entry(b"%016d" % version, 1.7e9 + version, version, command))
        for version, command in enumerate(history())
    ]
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


if __name__ == "__main__":
    write_set(SETS / sys.argv[1])
