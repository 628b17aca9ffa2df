"""Every place at which the product meets the simulation in place of the operating system."""

import asyncio
import contextlib
import functools
import itertools
from random import Random
from types import SimpleNamespace

import pytest

from swarm.host.files import write_atomically
from swarm.raft import Raft
from tests.chaos.simulation import vmm
from tests.chaos.simulation.disk import Path, make_os
from tests.chaos.simulation.network import Socket
from tests.chaos.simulation.processes import Thread, this_host

_EPOCH = 1_800_000_000


def _now():
    return asyncio.get_running_loop().time()


async def _create_disk(path, size_mib, cache):
    await asyncio.to_thread(write_atomically, path, b"")


async def _end_translations(vni, address):
    """No guest has connections here."""


async def _flows_to_carry(addresses, until_paused):
    await until_paused
    return []


def _escaped(*_arguments, **_options):
    raise AssertionError("the product has reached for the real machine; give it a stand-in in seams.py")


def _stand_ins(random, tuning, make_machine):
    os = make_os(random)
    cpu_time = itertools.count(step=random.choice((0.001, 0.005, 0.02)))
    time = SimpleNamespace(
        time=lambda: _EPOCH + _now() + this_host().clock_error, thread_time=lambda: next(cpu_time)
    )
    return {
        "socket.socket": {"__init__": _escaped},
        "subprocess.Popen": {"__init__": _escaped},
        "swarm.store": {
            "os": os,
            "time": time,
            "ClusterMachine": make_machine,
            "Raft": SimpleNamespace(open=functools.partial(Raft.open, tuning=tuning)),
        },
        "swarm.leader": {"time": time},
        "swarm.raft.driver": {"ThreadPoolExecutor": Thread, "Random": lambda: Random(random.random())},
        "swarm.raft.links": {"tunnel_socket": Socket},
        "swarm.raft.store": {
            "os": os,
            "fcntl": SimpleNamespace(flock=lambda *_: None, LOCK_EX=0, LOCK_NB=0),
            "secrets": SimpleNamespace(randbits=random.getrandbits),
            "_RESERVE": 4096,  # so that files have to grow
        },
        "swarm.host.files": {"os": os},
        "swarm.host.sockets": {"tunnel_socket": Socket},
        "agent.peers.listener": {"tunnel_socket": Socket},
        "agent.qemu.machine": {"set_niceness": lambda process, niceness: None},
        "agent.guest.disk": {"os": os},
        "agent.vms.cards": {"_link_exists": lambda name: False},
        "agent.vms.set_aside": {"os": os},
        "agent.vms.lease": {"_now": _now},
        "agent.vms.local": {"Guest": vmm.Guest, "Lease": vmm.Lease},
        "agent.vms.log": {"os": os},
        "agent.vms.resources": {
            "Path": Path,
            "shutil": SimpleNamespace(rmtree=Path.unlink),
            "Machine": vmm.Machine,
            "create_disk": _create_disk,
            "boot_id": lambda: f"boot {this_host().boots}",
        },
        "agent.vms.supervisor": {"end_translations": _end_translations},
        "agent.vms.transit": {
            "TapListener": vmm.Tap,
            "TapWriter": vmm.Tap,
            "flows_to_carry": _flows_to_carry,
        },
    }


@contextlib.contextmanager
def simulated_system(random, tuning, make_machine):
    with pytest.MonkeyPatch.context() as patch:
        for module, names in _stand_ins(random, tuning, make_machine).items():
            for name, stand_in in names.items():
                patch.setattr(f"{module}.{name}", stand_in)
        yield
