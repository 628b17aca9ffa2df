import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from agent.guest.contract import GuestMount
from agent.guest.wire import encode_fields
from agent.vms.contract import boot_contract, guest_mounts, send_contract
from agent.vms.processes import exec_process, stop_signal, workload_process
from swarm.api.streams import ExecRequest
from swarm.errors import InvalidInput
from swarm.images import ImageConfig
from swarm.records import StoredFile
from swarm.specs import FileGrant, Mount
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


def test_an_anonymous_volume_is_mounted_only_where_another_mount_would_hide_it():
    anonymous = [Mount(type="anonymous", target=path) for path in ("/app/modules", "/apple")]
    mounts = guest_mounts(spec(mounts=(*anonymous, Mount(type="bind", source="/src", target="/app"))))
    assert [mount.target for mount in mounts] == ["/app/modules", "/app"]


class Listener:
    def __init__(self):
        self.configured, self.contract = [], None

    async def configure(self, fields):
        self.configured.append(encode_fields(fields))

    async def boot(self, contract):
        self.contract = contract


async def sent(plaintexts, *, idle=False, **changes):
    world, guest = World(), Listener()
    world.run("db", "n1")
    world.state.configs["conf"] = StoredFile(id="c", name="conf", created=0, content=b"settings")
    vm = world.state.vms["db"]
    await send_contract(
        guest, world.state, replace(vm, spec=replace(vm.spec, **changes)), plaintexts, idle=idle
    )
    return guest


GRANTS = {
    "secrets": (FileGrant(source="key"), FileGrant(source="key", target="/etc/key")),
    "configs": (FileGrant(source="conf"),),
    "mounts": (Mount(type="tmpfs", target="/t"), Mount(type="volume", source="v", target="/v", no_copy=True)),
}


async def test_secrets_and_configs_go_ahead_of_the_contract_and_are_mounted_from_memory():
    guest = await sent({"key": b"hunter2"}, **GRANTS)
    assert [b"hunter2" in fields for fields in guest.configured] == [True, True, False]
    assert [(mount.type, mount.target) for mount in guest.contract.mounts][2:] == [
        ("tmpfs", "/run/secrets"),
        ("file", "/run/secrets/key"),
        ("file", "/etc/key"),
        ("file", "/conf"),
    ]


async def test_an_idle_guest_gets_only_its_disks():
    guest = await sent({}, idle=True, **GRANTS)
    assert (guest.configured, guest.contract.process, guest.contract.interfaces) == ([], None, ())
    assert guest.contract.mounts == (GuestMount("volume", "/v", "volume1"),)


async def test_files_that_would_crowd_the_workload_out_are_refused():
    with pytest.raises(InvalidInput, match="raise --memory"):
        await sent({"key": bytes(1000 << 10)}, secrets=(FileGrant(source="key"),) * 40, memory_mib=128)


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
