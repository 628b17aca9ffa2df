"""What a stranger on the underlay, or a guest, can do to a node."""

import contextlib
import json
import random
import socket
import struct
import threading

import pytest

from swarm.overlay.names import VXLAN_PORT
from tests.harness.lab import running_lab
from tests.harness.machines import connect_from, run_on, socket_on, taps, try_connect_from
from tests.harness.workloads import GATEWAY, start_vm

JOIN_PORT = 7377
INNER_PORTS = {"Raft": 7378, "peer calls": 7379, "teleport": 7380}
STRANGER = "192.168.77.254"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("exposure"), "--nodes", "4", "--no-swarm") as lab:
        invitation = lab.json("n1", "swarm", "init")
        lab.ign("n2", "swarm", "join", invitation["address"], "--token", invitation["token"])
        lab.load_sample_image()
        start_vm(lab, "n1", "guest", "sleep 1000")
        yield lab


def tunnel_address(lab, node):
    return lab.get("n1", f"/nodes/{node}")["tunnel_address"]


def is_hung_up_on(connection):
    with contextlib.suppress(ConnectionError):
        while connection.recv(4096):
            pass
    return True


def test_the_join_port_survives_garbage_oversized_frames_and_idlers(lab):
    dice = random.Random(1)
    attacks = [
        b"GET / HTTP/1.1\r\n\r\n",
        struct.pack(">BI", 1, 0xFFFFFFFF),
        struct.pack(">BI", 9, 0),
        b"\x01",
    ]
    attacks += [struct.pack(">BI", 1, size) + dice.randbytes(size) for size in dice.sample(range(4096), 100)]
    with contextlib.ExitStack() as open_connections:
        for attack in attacks:
            connection = open_connections.enter_context(
                connect_from(lab, "switch", lab.address("n1"), JOIN_PORT)
            )
            connection.sendall(attack)
        idlers = [
            open_connections.enter_context(connect_from(lab, "n3", lab.address("n1"), JOIN_PORT))
            for _ in range(600)
        ]
        token = lab.json("n1", "swarm", "join-token")["token"]
        lab.ign("n3", "swarm", "join", lab.address("n1"), "--token", token)
        assert all(map(is_hung_up_on, idlers))
    lab.await_health("n1", "n2", "n3")


def test_a_recorded_join_holds_no_secret_and_cannot_be_replayed(lab):
    token, recording = lab.json("n1", "swarm", "join-token")["token"], {"up": b"", "down": b""}

    def copy(source, sink, direction):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                recording[direction] += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    with socket_on(lab, "switch") as listener:
        listener.settimeout(60)
        listener.bind((STRANGER, JOIN_PORT))
        listener.listen()
        with (
            lab.background("n4", "swarm", "join", STRANGER, "--token", token) as joining,
            listener.accept()[0] as newcomer,
            connect_from(lab, "switch", lab.address("n1"), JOIN_PORT) as member,
        ):
            answers = threading.Thread(target=copy, args=(member, newcomer, "down"))
            answers.start()
            copy(newcomer, member, "up")
            answers.join()
            assert joining.wait(60) == 0
    secret = token.rpartition("-")[2]
    assert not any(form in b"".join(recording.values()) for form in (secret.encode(), bytes.fromhex(secret)))

    lab.ign("n4", "swarm", "leave")
    with connect_from(lab, "switch", lab.address("n1"), JOIN_PORT) as replay:
        replay.sendall(recording["up"])
        assert is_hung_up_on(replay)
    assert "n4" not in lab.members("n1")


def test_the_inner_ports_are_open_to_members_only(lab):
    inner, outer = tunnel_address(lab, "n1"), lab.address("n1")
    run_on(lab, "switch", "ip", "route", "replace", inner, "via", outer)
    for port in INNER_PORTS.values():
        try_connect_from(lab, "n2", inner, port).close()
        assert try_connect_from(lab, "switch", outer, port) is None
        assert try_connect_from(lab, "switch", inner, port) is None


def test_a_guest_reaches_no_inner_port(lab):
    addresses = [
        tunnel_address(lab, "n1"),
        tunnel_address(lab, "n2"),
        GATEWAY,
        "10.212.128.1",
        "10.212.128.2",
    ]
    targets = [
        f"{address} {port}" for address in [*addresses, lab.address("n1")] for port in INNER_PORTS.values()
    ]
    control = f"{lab.address('n2')} {JOIN_PORT}"
    probes = "".join(
        f"(nc -w 5 {target} -e true 2>/dev/null && echo {target}) & " for target in [*targets, control]
    )
    assert lab.shell("n2", "guest", f"{probes} wait") == control


def vxlan_frame(vm, marker):
    """A UDP datagram for the guest, inside VXLAN."""
    mac = bytes.fromhex("0269") + socket.inet_aton(vm["ip"])
    udp = struct.pack(">HHHH", 9, 9, 8 + len(marker), 0) + marker
    ip = struct.pack(
        ">BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, *map(socket.inet_aton, ("10.213.9.9", vm["ip"]))
    )
    total = sum(struct.unpack(">10H", ip))
    checksum = struct.pack(">H", ~(total % 0xFFFF) & 0xFFFF)
    return (
        struct.pack(">II", 8 << 24, 1 << 8)
        + mac
        + bytes.fromhex("02690ad50909 0800")
        + ip[:10]
        + checksum
        + ip[12:]
        + udp
    )


def test_vxlan_is_taken_from_the_tunnel_only(lab):
    vm, inner = lab.vm("n1", "guest"), tunnel_address(lab, "n1")
    tap = taps(lab, "n1")[0]
    run_on(lab, "switch", "ip", "route", "replace", inner, "via", lab.address("n1"))
    with socket_on(lab, "n1", socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind((tap, 3))
        wire.settimeout(60)
        with socket_on(lab, "switch", socket.AF_INET, socket.SOCK_DGRAM) as stranger:
            for address in (lab.address("n1"), inner):
                stranger.sendto(vxlan_frame(vm, b"from-stranger"), (address, VXLAN_PORT))
        with socket_on(lab, "n2", socket.AF_INET, socket.SOCK_DGRAM) as member:
            member.sendto(vxlan_frame(vm, b"from-member"), (inner, VXLAN_PORT))
        delivered = []
        while not delivered or not delivered[-1].endswith(b"from-member"):
            frame, (_, _, direction, _, _) = wire.recvfrom(2048)
            if direction == socket.PACKET_OUTGOING and frame[23] == socket.IPPROTO_UDP and b"from-" in frame:
                delivered.append(frame)
    assert len(delivered) == 1


def test_a_guests_datagrams_never_reach_the_vxlan_port(lab):
    counting = "".join(
        f"counter {name} {{ }}; chain {name} {{ type filter hook {hook}; "
        f'iifname "ign-b*" udp dport {VXLAN_PORT} counter name {name}; }}; '
        for name, hook in (("sent", "prerouting priority -450"), ("arrived", "input priority 1000"))
    )
    run_on(lab, "n1", "nft", "-f", "-", stdin=f"table ip watch {{ {counting} }}")
    addresses = (GATEWAY, tunnel_address(lab, "n1"), lab.address("n1"), "10.212.128.1")
    lab.shell(
        "n1", "guest", "".join(f"timeout 2 tftp -g -r x {a} {VXLAN_PORT} & " for a in addresses) + "wait"
    )
    counters = json.loads(run_on(lab, "n1", "nft", "-json", "list", "counters", "table", "ip", "watch"))[
        "nftables"
    ]
    packets = {item["counter"]["name"]: item["counter"]["packets"] for item in counters if "counter" in item}
    assert packets["sent"] >= len(addresses)
    assert packets["arrived"] == 0
