"""What snapshots and hibernation cost, beside bare QEMU stopping, saving to a file and loading."""

import asyncio
import time
from collections.abc import Iterator

from bench import bare_qemu
from bench.figures import Figure, medians, milliseconds, progress
from bench.lab import SAMPLE_IMAGE, Lab, running_lab
from bench.probe import probing
from bench.programs import wait_for
from cli.client import Client
from swarm.api import Request
from swarm.api.snapshots import RestoreRequest, SnapshotRequest, SnapshotView
from swarm.api.vms import VmView

ROUNDS = 5
CHAIN = 50
NODE = "n1"
AFTERMATH = 0.25  # the probe goes on while the guest warms up
_WORKLOAD = "dd if=/dev/urandom of=/dev/shm/data bs=1M count=128 2>/dev/null; echo ready; exec sleep 1000000"


class OurVm:
    """Driven through the API, so that no figure includes the start of `ign`."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._client = Client(lab.nodes()[NODE].socket)
        self._id = lab.ign(NODE, "run", "-d", "-m", "512m", SAMPLE_IMAGE, "sh", "-c", _WORKLOAD).strip()
        wait_for("the workload", lambda: lab.ign(NODE, "logs", self._id), interval=0.5)
        self.address = self._client.get(f"/vms/{self._id}", VmView).ip or ""

    def snapshot(self) -> SnapshotView:
        return self._client.post(f"/vms/{self._id}/snapshots", SnapshotRequest(), SnapshotView, None)

    def hibernate(self) -> None:
        self._client.send("POST", f"/vms/{self._id}/hibernate", Request(), None)

    def resume(self) -> None:
        self._client.send("POST", f"/vms/{self._id}/resume", Request(), None)

    def change_something(self, number: int) -> None:
        places = f"/dev/shm/data /file{number}"
        write = f"dd if=/dev/urandom of=$f bs=256k count=1 seek={number} conv=notrunc 2>/dev/null"
        self._lab.ign(NODE, "exec", self._id, "sh", "-c", f"for f in {places}; do {write}; done")

    def restore_ms(self, snapshot: SnapshotView) -> float:
        path, request = f"/snapshots/{snapshot.id}/restore", RestoreRequest(name="branch")
        took = milliseconds(lambda: self._client.send("POST", path, request, None))
        self._client.send("DELETE", "/vms/branch?force=1")
        return took

    def remove(self) -> None:
        self._client.send("DELETE", f"/vms/{self._id}?force=1")


def _cycles(lab: Lab) -> Iterator[Figure]:
    """The two take turns, so that both meet the same noise."""
    progress("saving a 512 MiB VM, with Ignite and with bare QEMU in turn")
    bare, ours = bare_qemu.BareVm(lab, 512), OurVm(lab)
    first, second = ours.snapshot(), ours.snapshot()
    pauses, gaps, cycles, resumes, bare_cycles = [], [], [], [], []
    with asyncio.Runner() as runner:
        runner.run(bare.boot(_WORKLOAD))
        for _ in range(ROUNDS):
            with probing(lab.on(NODE), "icmp", ours.address) as pause:
                ours.snapshot()
                time.sleep(AFTERMATH)
            with probing(lab.on(NODE), "icmp", bare_qemu.ADDRESS) as gap:
                runner.run(bare.save_and_load(NODE))
                time.sleep(AFTERMATH)
            pauses.append(pause.milliseconds)
            gaps.append(gap.milliseconds)
        ours.remove()
        ours, bare_durable = OurVm(lab), []
        for _ in range(ROUNDS):
            hibernation = milliseconds(ours.hibernate)
            resumes.append(milliseconds(ours.resume))
            cycles.append(hibernation + resumes[-1])
            bare_cycles.append(runner.run(bare.save_and_load(NODE)))
            bare_durable.append(runner.run(bare.save_and_load(NODE, durably=True)))
        runner.run(bare.kill())
    ours.remove()
    yield medians("snapshot_pause", "ms", pauses, gaps)
    yield Figure("second_snapshot_size", "MiB", second.size / 2**20, first.size / 2**20)
    yield medians("hibernate_resume", "ms", cycles, bare_cycles)
    yield medians("first_hibernate_resume", "ms", cycles[:1], bare_durable)
    yield medians("resume", "ms", resumes)


def _chain(lab: Lab) -> Iterator[Figure]:
    progress(f"taking a chain of {CHAIN} snapshots")
    vm = OurVm(lab)
    chain = [vm.snapshot()]
    for number in range(1, CHAIN):
        vm.change_something(number)
        chain.append(vm.snapshot())
    lasts, firsts = zip(
        *((vm.restore_ms(chain[-1]), vm.restore_ms(chain[0])) for _ in range(ROUNDS)), strict=True
    )
    yield medians("restore_first", "ms", firsts)
    yield medians("restore_50th", "ms", lasts, firsts)


def measure() -> Iterator[Figure]:
    with running_lab(1) as lab:
        lab.load_sample_image()
        yield from _cycles(lab)
        yield from _chain(lab)
