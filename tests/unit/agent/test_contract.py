import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.vms.contract import boot_contract
from agent.vms.processes import exec_process, stop_signal, workload_process
from swarm.api.streams import ExecRequest
from swarm.images import ImageConfig
from tests.unit.swarm.world import World, spec

IMAGE = ImageConfig(entrypoint=("init", "--"), cmd=("serve",), env=("A=1", "B=2"), workdir="/srv", user="www")


def test_a_command_replaces_cmd_but_not_the_entrypoint_and_later_variables_win():
    assert workload_process(IMAGE, spec()).argv == ("init", "--", "serve")
    process = workload_process(IMAGE, spec(command=("sh",), env=("A=x=y", "C=", "C=3")))
    assert (process.argv, process.env) == (("init", "--", "sh"), ("A=x=y", "B=2", "C=3"))
    assert (process.workdir, process.user) == ("/srv", "www")


def test_exec_skips_the_entrypoint_and_inherits_the_rest():
    process = exec_process(
        IMAGE, spec(env=("B=vm",)), ExecRequest(command=("id",), env=("A=exec",), user="0")
    )
    assert (process.argv, process.env) == (("id",), ("A=exec", "B=vm"))
    assert (process.workdir, process.user) == ("/srv", "0")


def test_the_contract_gives_the_guest_its_place_in_the_network():
    world = World()
    world.run("db", "n1")
    contract = boot_contract(world.state, world.state.vms["db"])
    (nic,) = contract.interfaces
    assert (nic.address, nic.mac, nic.mtu) == ("10.213.0.2/16", "02:69:0a:d5:00:02", 1370)
    assert (nic.gateway, contract.nameserver, nic.on_link) == (
        "10.213.0.1",
        "10.213.0.1",
        ("10.212.128.0/17",),
    )
    assert (contract.process.argv, contract.process.workdir) == (("serve",), "/")


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *{
            "QUIT": 3,
            "sigquit": 3,
            "9": 9,
            "SIGRTMIN": 34,
            "SIGRTMIN+3": 37,
            "RTMAX-1": 63,
            "SIGRTMAX": 64,
        }.items(),
        *(
            (text, signal.SIGTERM)
            for text in ("", "0", "65", "NOPE", "HUP+1", "RTMIN-25", "RTMAX+1", "RTMIN+31", "٣")
        ),
    ],
)
def test_the_stop_signal_is_read_as_docker_reads_it_and_is_sigterm_otherwise(text, number):
    assert stop_signal(ImageConfig(stop_signal=text), spec()) == number


@given(
    st.sampled_from(["", "SIG", "RTMIN+", "RTMAX-"]), st.text() | st.integers().map(str) | st.just("9" * 5000)
)
def test_any_stop_signal_is_a_signal(start, rest):
    assert 1 <= stop_signal(ImageConfig(stop_signal=start + rest), spec()) <= 64
