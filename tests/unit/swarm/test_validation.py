import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.errors import InvalidInput
from swarm.records import MoveLimits
from swarm.spec_checks import check_policy, check_spec
from swarm.specs import (
    FileGrant,
    HealthCheck,
    Mount,
    NetworkUse,
    Placement,
    Policy,
    Port,
    RestartPolicy,
    UpdatePolicy,
)
from swarm.validation import (
    MAX_PORTS,
    MAX_REPLICAS,
    check_move_limits,
    check_name,
    check_ports,
    check_service_name,
    check_vm_name,
    parse_subnet,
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
            [(), ports(1, 65535), ports(0, 0), [*ports(53), Port(published=53, target=53, protocol="udp")]],
            [
                ports(-1),
                ports(65536),
                ports(80, 80),
                ports(*range(1, MAX_PORTS + 2)),
                [Port(published=1, target=0)],
            ],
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


def volume(source="data", target="/data", **details):
    return Mount(type="volume", source=source, target=target, **details)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"workdir": "srv"}, "--workdir 'srv'"),
        ({"user": "a:b:c"}, "--user 'a:b:c'"),
        ({"hostname": "a b"}, "--hostname 'a b'"),
        ({"hostname": "{{.Task.Slot}}"}, "--hostname"),
        ({"stop_signal": "SIGNAP"}, "--stop-signal 'SIGNAP'"),
        ({"stop_grace_period": -1}, "--stop-grace-period.* not -1"),
        ({"reserved_millicpus": 1001}, "--reserve-cpu.* not 1001"),
        ({"disk_mib": 1}, "--disk-size.* not 1"),
        ({"labels": {"": "a"}}, "--label ''"),
        ({"entrypoint": ("a\0",)}, "NUL"),
        ({"networks": (NetworkUse(name="a"),) * 9}, "--network.* not 9"),
        ({"networks": (NetworkUse(name="a", aliases=("x y",)),)}, "--network-alias name 'x y'"),
        ({"mounts": (volume(target="data"),)}, "--mount target 'data'"),
        ({"mounts": (volume(target="//"),)}, "--mount target '//'"),
        ({"mounts": (volume(target="/a/../proc"),)}, "--mount target"),
        ({"mounts": (volume("../x"),)}, "volume name '../x'"),
        ({"mounts": (volume(size_mib=1),)}, "size in --mount.* not 1"),
        ({"mounts": (Mount(type="bind", source="here", target="/a"),)}, "--mount source 'here'"),
        ({"mounts": (volume(), volume("other", "/data/"))}, "2 things at '/data'"),
        ({"secrets": (FileGrant(source="a"), FileGrant(source="b", target="/run/secrets/a"))}, "2 things"),
        ({"secrets": (FileGrant(source="a", target="../../etc/passwd"),)}, "--secret target"),
        ({"configs": (FileGrant(source="a", mode=0o4755),)}, "mode 0o4755 in --config"),
        ({"healthcheck": HealthCheck(test=("curl", "x"))}, "--health-cmd"),
        ({"healthcheck": HealthCheck(test=("CMD",))}, "--health-cmd"),
        ({"healthcheck": HealthCheck(interval=float("nan"))}, "--health-interval.* not nan"),
    ],
)
def test_a_bad_spec_is_refused_with_the_flag_and_the_value(changes, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        check_spec(spec(**changes))


def test_a_services_spec_may_hold_placeholders():
    check_spec(
        spec(hostname="{{.Service.Name}}-{{ .Task.Slot }}", mounts=(volume("d{{.Task.Slot}}"),)),
        of_service=True,
    )
    with pytest.raises(InvalidInput, match="--hostname"):
        check_spec(spec(hostname="{{.Task.Colour}}"), of_service=True)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"placement": Placement(constraints=("zone==a",))}, "--constraint 'zone==a'"),
        ({"placement": Placement(constraints=("node.labels.zone=a",))}, "--constraint 'node.labels.zone=a'"),
        ({"placement": Placement(spread_over=("node.id",))}, "--placement-pref 'node.id'"),
        ({"placement": Placement(max_per_node=-1)}, "--replicas-max-per-node.* not -1"),
        ({"restart": RestartPolicy(delay=-1)}, "--restart-delay.* not -1"),
        ({"update": UpdatePolicy(max_failure_ratio=1.5)}, "--update-max-failure-ratio.* not 1.5"),
        ({"rollback": UpdatePolicy(failure_action="rollback")}, "--rollback-failure-action 'rollback'"),
    ],
)
def test_a_bad_policy_is_refused_with_the_flag_and_the_value(changes, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        check_policy(Policy(**changes))


@given(
    st.text("0123456789./", max_size=20) | st.builds("{}/{}".format, st.ip_addresses(), st.integers(0, 33))
)
def test_a_subnet_is_usable_or_refused_in_one_line(text):
    try:
        subnet = parse_subnet(text)
    except InvalidInput as error:
        assert "--subnet" in str(error)
    else:
        assert subnet.num_addresses >= 8
        assert not (subnet.is_loopback or subnet.is_multicast or subnet.is_link_local)
