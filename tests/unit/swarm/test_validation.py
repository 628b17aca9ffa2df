import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.errors import InvalidInput
from swarm.records import MoveLimits
from swarm.specs import Port
from swarm.validation import (
    MAX_REPLICAS,
    check_move_limits,
    check_name,
    check_ports,
    check_service_name,
    check_spec,
    check_vm_name,
)
from tests.unit.swarm.world import ports, spec


@pytest.mark.parametrize(
    ("check", "good", "bad"),
    [
        (
            check_vm_name,
            ["a", "db.eu", "A_b-1", "a" * 63],
            ["", "-a", "a.", "a..b", "a\n", "é", "a" * 64, "web.1"],
        ),
        (check_service_name, ["web", "9", "a" * 57], ["", "a.b", "a b", "a" * 58]),
        (
            check_ports,
            [(), ports(1, 65535)],
            [ports(0), ports(65536), ports(80, 80), ports(*range(1, 258)), [Port(published=1, target=0)]],
        ),
        (
            check_spec,
            [spec(), spec(env=("A=", "B==\n"), command=("", "$(x)"), memory_mib=128, vcpus=255)],
            [
                *(spec(image=""), spec(vcpus=0), spec(memory_mib=127), spec(command=("a\0",))),
                *(
                    spec(env=("A",)),
                    spec(env=("=1",)),
                    spec(command=("é" * 70_000,)),
                    spec(command=("",) * 20_000),
                ),
            ],
        ),
        (
            check_move_limits,
            [MoveLimits(), MoveLimits(bandwidth=128 << 10)],
            [
                *(MoveLimits(max_downtime_ms=0), MoveLimits(bandwidth=1), MoveLimits(bandwidth=-1)),
                *(MoveLimits(timeout=0), MoveLimits(timeout=float("nan"))),
            ],
        ),
    ],
)
def test_the_limits(check, good, bad):
    for value in good:
        check(value)
    for value in bad:
        with pytest.raises(InvalidInput, match=r"\A.{1,250}\Z"):
            check(value)


@given(st.text() | st.text("aZ9_-.", max_size=60) | st.text("a", min_size=55, max_size=60))
def test_a_replicas_name_is_a_valid_name_that_no_other_vm_can_have(service):
    try:
        check_service_name(service)
    except InvalidInput:
        return
    check_name("VM", f"{service}.{MAX_REPLICAS}")
    with pytest.raises(InvalidInput, match="kept for the replicas"):
        check_vm_name(f"{service}.{MAX_REPLICAS}")
