"""Every fault at every phase of a move: never two running copies, and afterwards exactly one, intact."""

import contextlib
import itertools
import os
import select
import signal
import socket
import struct
import threading

import pytest

from tests.harness.hooked import HOOKS, Hold
from tests.harness.lab import running_lab
from tests.harness.machines import NOTHING, ONE_STANDALONE_VM, counts, dropping, holdings, qemus, socket_on
from tests.harness.waiting import eventually
from tests.harness.workloads import GATEWAY, VERIFIER, await_verification, start_vm

PHASES = ("offer", "disk", "rounds", "paused", "ready", "proposed", "committed")
BOOT_ID = "cat /proc/sys/kernel/random/boot_id"
_ETH_P_IP = 0x0800


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("matrix"), environment=HOOKS) as lab:
        lab.load_sample_image()
        start_vm(lab, "n2", "db", f"ping -q -i 0.02 {GATEWAY} > /dev/null & {VERIFIER}")
        yield lab


class Witness:
    """The guest pings its gateway, which is whichever node runs it. So each node can tell when it does."""

    def __init__(self, lab):
        self.pings = []  # node and sequence number, in order of arrival
        self._sockets = {
            socket_on(lab, node, socket.AF_PACKET, socket.SOCK_DGRAM): node for node in lab.nodes
        }
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._listen)

    def _listen(self):
        while not self._stopping.is_set():
            for ready in select.select(list(self._sockets), [], [], 0.05)[0]:
                packet = ready.recv(2048)
                if packet[9] == socket.IPPROTO_ICMP and packet[20] == 8:
                    self.pings.append((self._sockets[ready], struct.unpack_from(">H", packet, 26)[0]))

    def __enter__(self):
        for listener in self._sockets:
            listener.bind(("ign-b1", _ETH_P_IP))
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        for listener in self._sockets:
            listener.close()


def runners(pings):
    """The nodes that ran the guest, in turn. Two copies would send the same number, or take turns."""
    numbers = [number for _, number in pings]
    assert len(numbers) == len(set(numbers)), "two copies sent the same ping"
    in_the_guests_order = sorted(pings, key=lambda ping: (ping[1] - numbers[0] + 100) % 65536)
    return [node for node, _ in itertools.groupby(node for node, _ in in_the_guests_order)]


def test_the_witness_would_see_two_copies():
    assert runners([("a", 1), ("a", 2), ("b", 3)]) == ["a", "b"]
    with pytest.raises(AssertionError, match="two copies"):
        runners([("a", 1), ("b", 2), ("a", 2)])


@contextlib.contextmanager
def without_agent(lab, node, witness):
    lab.control("kill", node, "--agent-only")
    yield lambda: lab.members(witness)[node]["state"] == "down"
    lab.control("start", node)


@contextlib.contextmanager
def without_destination_qemu(lab, source, destination, third):
    for pid in qemus(lab, destination):
        os.kill(pid, signal.SIGKILL)
    yield lambda: lab.get(third, "/moves")[0]["finished"]


@contextlib.contextmanager
def without_link(lab, node, witness):
    lab.control("cut", node)
    yield lambda: lab.members(witness)[node]["state"] == "down"
    lab.control("heal", node)


@contextlib.contextmanager
def without_quorum(lab, source, destination, third):
    with contextlib.ExitStack() as stack:
        for node in lab.nodes:
            stack.enter_context(dropping(lab, node, "input", "tcp dport 7378"))
        # By the end of two refusals, a write that began with them has timed out too.
        yield lambda: all(
            lab.request(third, "POST", "/swarm/join-token/rotate").status == 503 for _ in range(2)
        )


# Each yields the condition under which the fault has taken its full effect. `third` is the leader.
FAULTS = {
    "source-agent": lambda lab, source, destination, third: without_agent(lab, source, third),
    "destination-agent": lambda lab, source, destination, third: without_agent(lab, destination, third),
    "destination-qemu": without_destination_qemu,
    "source-link": lambda lab, source, destination, third: without_link(lab, source, third),
    "destination-link": lambda lab, source, destination, third: without_link(lab, destination, third),
    "leader": lambda lab, source, destination, third: without_agent(lab, third, destination),
    "quorum": without_quorum,
}
# The rest are for `--all`.
QUICK = {
    ("rounds", "destination-agent"),
    ("paused", "source-agent"),
    ("committed", "destination-qemu"),
}
CELLS = [
    pytest.param(*cell, marks=() if cell in QUICK else pytest.mark.long)
    for cell in itertools.product(PHASES, FAULTS)
]


@pytest.mark.parametrize(("phase", "fault"), CELLS)
def test_one_intact_copy_remains(lab, phase, fault):
    source = lab.vm("n1", "db")["node"]
    third = lab.move_leadership_off(source)
    (destination,) = lab.others(source, third)
    boot_id = lab.shell(third, "db", BOOT_ID)
    with Witness(lab) as witness, Hold(lab, phase) as hold, Hold(lab, "committed") as last_hold:
        eventually(lambda: witness.pings)
        # Slowly enough that the rounds are still under way when a fault strikes.
        pace = ("--bandwidth", "30m") if phase == "rounds" else ()
        lab.ign(third, "migrate", "db", "--to", destination, "--detach", "--max-downtime", "300ms", *pace)
        hold.await_arrival()
        with FAULTS[fault](lab, source, destination, third) as has_taken_effect:
            hold.release()
            last_hold.release()
            eventually(has_taken_effect)
        lab.await_health()
        move = eventually(lambda: (move := lab.get(third, "/moves")[0])["finished"] and move)
        owner = destination if move["state"] == "done" else source
        print(f"{phase}, {fault}: {move['state']} {move['reason']}")
        assert lab.vm(third, "db")["node"] == owner
        await_verification(lab, third, "db")
        eventually(lambda: witness.pings[-1][0] == owner)
    assert runners(witness.pings) == list(dict.fromkeys([source, owner]))
    assert lab.shell(third, "db", BOOT_ID) == boot_id
    eventually(lambda: [holdings(lab, node) for node in lab.others(owner)] == [NOTHING] * 2)
    assert counts(holdings(lab, owner)) == ONE_STANDALONE_VM
    assert sum(node["reserved_memory_mib"] for node in lab.members(third).values()) == 128
