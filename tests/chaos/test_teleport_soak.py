"""A guest that keeps writing and checking its memory and disk is moved again and again."""

import pytest

from tests.harness.lab import running_lab
from tests.harness.machines import NOTHING, holdings
from tests.harness.waiting import eventually
from tests.harness.workloads import VERIFIER, await_verification, start_vm


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("soak")) as lab:
        lab.load_sample_image()
        yield lab


@pytest.mark.parametrize(
    "moves", [10, pytest.param(100, marks=[pytest.mark.long, pytest.mark.timeout(1800)])]
)
@pytest.mark.parametrize("vcpus", [pytest.param(1, marks=pytest.mark.long), 2])
def test_memory_and_disk_stay_intact(lab, vcpus, moves):
    name = f"soak-{vcpus}-{moves}"
    start_vm(lab, "n1", name, VERIFIER, "--vcpu", vcpus)
    await_verification(lab, "n1", name)
    for number in range(1, moves + 1):
        # A long pause is allowed, so that the guest is not throttled, and writes hard to the very end.
        lab.ign("n1", "migrate", name, "--to", f"n{number % 3 + 1}", "--max-downtime", "300ms")
    await_verification(lab, "n1", name)
    lab.ign("n1", "rm", "-f", name)
    eventually(lambda: [holdings(lab, node) for node in lab.nodes] == [NOTHING] * 3)


@pytest.mark.parametrize("target", ["/dev/shm/page3", "/block"])
def test_the_verifier_notices_one_wrong_block(lab, target):
    start_vm(lab, "n1", "canary", VERIFIER)
    await_verification(lab, "n1", "canary")
    spoil = f"while :; do dd if=/dev/zero of={target} bs=4096 count=1 seek=9 conv=notrunc,fsync; done"
    with lab.background("n1", "exec", "canary", "sh", "-c", f"({spoil}) 2>/dev/null"):
        eventually(lambda: "CORRUPT" in lab.ign("n1", "logs", "canary"))
    lab.ign("n1", "rm", "-f", "canary")
