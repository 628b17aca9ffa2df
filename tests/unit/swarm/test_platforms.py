import pytest
from msgspec.structs import replace

from swarm.commands.nodes import UpdateNode
from swarm.platforms import first_mismatch, platform_for_new_vm
from tests.unit.swarm.world import PLATFORM, World, facts

MISMATCHES = [
    ("contract_version", 2, "contract version 1, and n2 speaks 2; run the same release"),
    ("vmm_version", "10.1.2", "QEMU 10.0.2, and n2 has 10.1.2; choose a node"),
    ("accelerator", "tcg", "under kvm, and n2 uses tcg; `ign doctor`"),
    ("cpu_features", ("sse2", "sha"), "CPU feature aes and 1 more, which n2 lacks; recreate the VM"),
    ("host_cpu", "Rome", "processor Milan, and n2 has Rome; recreate the VM"),
    ("tsc_khz", 2_000_000, "counts at 0 kHz, and that of n2 at 2000000 kHz; choose a node"),
]


@pytest.mark.parametrize("first", range(len(MISMATCHES)))
def test_the_first_mismatch_is_named_with_its_remedy(first):
    node = replace(PLATFORM, **{field: value for field, value, _ in MISMATCHES[first:]})
    assert MISMATCHES[first][2] in first_mismatch(PLATFORM, node, "n2")


def test_a_patch_release_more_features_and_a_clock_that_is_nearly_the_same_do_no_harm():
    vm = replace(PLATFORM, tsc_khz=2_000_000)
    node = replace(vm, vmm_version="10.0.9", cpu_features=(*vm.cpu_features, "sha"), tsc_khz=2_000_900)
    assert first_mismatch(vm, node, "n2") is None
    assert "clock" in first_mismatch(vm, replace(node, tsc_khz=2_001_100), "n2")


def state_with(*platforms):
    world = World(nodes=len(platforms))
    for name, platform in zip(list(world.state.nodes), platforms, strict=True):
        world.do(UpdateNode(node_id=name, facts=facts(name), platform=platform))
    return world.state


def test_guests_get_the_hosts_cpu_if_every_node_that_they_could_move_to_has_it():
    emulated = replace(PLATFORM, accelerator="tcg", host_cpu="", cpu_features=("sse2",))
    assert platform_for_new_vm(state_with(PLATFORM, PLATFORM, emulated, None), PLATFORM) == PLATFORM


def test_on_mixed_hardware_guests_get_a_cpu_that_every_node_can_run():
    nodes = [
        PLATFORM,
        replace(PLATFORM, host_cpu="Rome", cpu_features=("aes", "sse2")),
        replace(
            PLATFORM, host_cpu="Xeon", cpu_vendor="GenuineIntel", cpu_features=("aes", "avx512f", "sse2")
        ),
    ]
    for own in nodes:
        vm = platform_for_new_vm(state_with(*nodes), own)
        assert (vm.cpu_model, vm.cpu_features) == ("baseline", ("aes", "sse2"))
        assert [first_mismatch(vm, node, "any") for node in nodes] == [None] * 3
