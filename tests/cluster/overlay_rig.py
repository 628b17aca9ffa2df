"""Nodes and guests in network namespaces, for tests/cluster/test_overlay*.py. Needs root.

The namespaces have no names, so they end with the test process.
"""

import contextlib
import ctypes
import fcntl
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import msgspec

from swarm.errors import error_from_code
from swarm.host.files import load_record
from swarm.host.processes import Process
from swarm.overlay import names
from swarm.overlay.plan import Endpoint, Peer, Plan, Segment, Tunnel, guest_mtu, mac_address, tunnel_mtu
from swarm.overlay.wireguard import generate_private_key, public_key

PATIENCE = 10
ECHO_PORT = 7000
OUTSIDE = "192.0.2.200"
SEGMENT_ADDRESSES = "10.212.128.0/17"

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(status):
    if status != 0:
        raise OSError(ctypes.get_errno(), "cannot switch network namespaces; these tests need root")


def _current_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextlib.contextmanager
def _coming_back():
    home = _current_namespace()
    try:
        yield
    finally:
        _checked(_libc.setns(home, _CLONE_NEWNET))
        os.close(home)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def _in_background(function, *arguments):
    def run():
        with contextlib.suppress(OSError):  # its socket is closed at the end of the test
            function(*arguments)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


class Conversation:
    """A connection to an echo server, which begins by saying who it is and whom it sees."""

    def __init__(self, connection):
        self.connection = connection
        self.server, self.seen_as = connection.recv(100).decode().split()

    def echoes(self, message=b"hello"):
        sender = _in_background(self.connection.sendall, message)
        received = bytearray()
        while len(received) < len(message) and (part := self.connection.recv(1 << 16)):
            received += part
        sender.join()
        return received == message


class Namespace:
    def __init__(self, name, cleanup):
        self.name, self.cleanup = name, cleanup
        with _coming_back():
            _checked(_libc.unshare(_CLONE_NEWNET))
            self.descriptor = _current_namespace()
        cleanup.callback(os.close, self.descriptor)
        self.ip("link set lo up")

    @contextlib.contextmanager
    def entered(self):
        with _coming_back():
            _checked(_libc.setns(self.descriptor, _CLONE_NEWNET))
            yield

    def run(self, *command, stdin=None):
        with self.entered():
            return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, text=True, check=True).stdout

    def ip(self, *commands):
        self.run("ip", "-batch", "-", stdin="\n".join(commands))

    def links(self):
        return {link["ifname"]: link for link in json.loads(self.run("ip", "-json", "link"))}

    def socket(self, kind=socket.SOCK_STREAM, family=socket.AF_INET, protocol=0):
        with self.entered():
            made = self.cleanup.enter_context(socket.socket(family, kind, protocol))
        made.settimeout(PATIENCE)
        return made

    def udp(self, address="0.0.0.0", port=0):
        made = self.socket(socket.SOCK_DGRAM)
        made.bind((address, port))
        return made

    def open_tap(self, name):
        with self.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(tap, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x1002))
        return tap

    def serve_echo(self, port=ECHO_PORT):
        def converse(connection, client):
            with connection:
                connection.sendall(f"{self.name} {client[0]}".encode())
                while data := connection.recv(1 << 16):
                    connection.sendall(data)

        def accept():
            while True:
                _in_background(converse, *listener.accept())

        listener = self.socket()
        listener.settimeout(None)
        listener.bind(("0.0.0.0", port))
        listener.listen()
        self.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)
        _in_background(accept)

    def call(self, address, port=ECHO_PORT, patience=PATIENCE):
        connection = self.socket()
        connection.settimeout(patience)
        connection.connect((address, port))
        connection.settimeout(PATIENCE)
        return Conversation(connection)

    def capture(self, interface):
        """Returns a function that gives the frames seen since its last call."""
        tap = self.socket(socket.SOCK_RAW, socket.AF_PACKET)
        tap.bind((interface, 3))  # every protocol, both directions
        tap.setblocking(False)

        def frames():
            seen = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    seen.append(tap.recv(1 << 16))
            return seen

        return frames


class Node(Namespace):
    def __init__(self, number, rig):
        super().__init__(f"n{number}", rig.cleanup)
        self.address = f"192.0.2.{number}"
        self.tunnel_address = f"10.212.0.{number}"
        self.segment_address = f"10.212.128.{number}"
        self.private_key = generate_private_key()
        self.directory = rig.directory / self.name
        self.tag = os.urandom(4).hex()
        self.tunnel_interface = names.tunnel_name(self.tag)
        rig.plug_in(self, self.address)
        self.ip(f"route add default via {OUTSIDE}")
        self.run("sysctl", "-qw", "net.ipv4.conf.all.rp_filter=1")  # the strictest that hosts come with
        self.start_agent()
        rig.cleanup.callback(names.control_socket(self.tunnel_interface).unlink, missing_ok=True)
        rig.cleanup.callback(self.kill_wireguard_go)
        rig.cleanup.callback(self.kill_agent)

    def start_agent(self):
        command = [sys.executable, "-m", "tests.cluster.overlay_driver", self.directory, self.tag, OUTSIDE]
        with self.entered():
            self.agent = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]
            )

    def kill_agent(self):
        with self.agent:
            self.agent.kill()

    def wireguard_go(self):
        return load_record(self.directory / "wireguard-go.json", Process, 1)

    def kill_wireguard_go(self):
        if process := self.wireguard_go():
            process.send_signal(signal.SIGKILL)
            wait_until(lambda: not process.is_running())

    def lose_tunnel(self):
        self.kill_wireguard_go()
        if self.tunnel_interface in self.links():  # the kernel's
            self.ip(f"link del {self.tunnel_interface}")

    def send(self, *request):
        self.agent.stdin.write(msgspec.json.encode(request) + b"\n")
        self.agent.stdin.flush()

    def receive(self):
        reply = json.loads(self.agent.stdout.readline())
        if "code" in reply:
            raise error_from_code(reply["code"], reply["message"])
        return reply["result"]

    def ask(self, *request):
        self.send(*request)
        return self.receive()

    def as_peer(self):
        key = public_key(self.private_key)
        return Peer(key, self.address, 51820, self.tunnel_address, self.segment_address)


class Guest(Namespace):
    """A network stack whose frames are copied to and from a node's tap, as QEMU copies a VM's."""

    def __init__(self, name, vni, address, node, rig):
        super().__init__(name, rig.cleanup)
        self.vni, self.address, self.node = vni, address, node
        self.gateway = gateway_of(vni)
        self._card = self.open_tap("eth0")
        self._relay = None
        self.ip(
            f"link set eth0 address {mac_address(address)} mtu {guest_mtu(rig.mtu)} up",
            f"address add {address}/24 dev eth0",
            f"route add {SEGMENT_ADDRESSES} dev eth0",
            f"route add default via {self.gateway}",
        )
        rig.cleanup.callback(os.close, self._card)
        rig.cleanup.callback(self.pause)
        self.serve_echo()

    def run_on(self, node):
        self.pause()
        tap = node.open_tap(node.ask("create_tap", self.vni, self.address))
        stop = os.eventfd(0)
        self._relay = (_in_background(self._copy_frames, tap, stop), tap, stop)

    def pause(self):
        if self._relay is not None:
            thread, tap, stop = self._relay
            os.eventfd_write(stop, 1)
            thread.join()
            os.close(tap)
            os.close(stop)
            self._relay = None

    def _copy_frames(self, tap, stop):
        other_end = {tap: self._card, self._card: tap}
        while stop not in (ready := select.select([tap, self._card, stop], [], [])[0]):
            for source in ready:
                with contextlib.suppress(OSError):  # a link that is down loses the frame
                    os.write(other_end[source], os.read(source, 1 << 16))


def gateway_of(vni):
    return f"10.213.{vni}.1"


class Rig:
    """Nodes on a switch, with one more machine there that is every node's default route."""

    def __init__(self, directory, cleanup, nodes, mtu=1500):
        self.directory, self.cleanup, self.mtu = directory, cleanup, mtu
        self.switch = Namespace("switch", cleanup)
        self.switch.ip("link add switch up type bridge")
        self.outside = Namespace("outside", cleanup)
        self.plug_in(self.outside, OUTSIDE)
        self.outside.serve_echo()
        self.nodes = [Node(number, self) for number in range(1, nodes + 1)]
        self.guests, self.ports, self.names = [], [], {}
        self.joined = True

    def plug_in(self, machine, address):
        namespace = f"/proc/{os.getpid()}/fd/{machine.descriptor}"
        self.switch.ip(
            f"link add {machine.name} mtu {self.mtu} type veth peer eth0 mtu {self.mtu} netns {namespace}",
            f"link set {machine.name} master switch up",
        )
        machine.ip(f"address add {address}/24 dev eth0", "link set eth0 up")

    def plan(self, node):
        peers = tuple(other.as_peer() for other in self.nodes if other is not node)
        tunnel = Tunnel(
            node.private_key, 51820, node.tunnel_address, "10.212.0.0/17", tunnel_mtu(self.mtu), peers
        )
        segments = []
        for vni in sorted({1, *(guest.vni for guest in self.guests)}):
            guests = [guest for guest in self.guests if guest.vni == vni]
            endpoints = tuple(
                Endpoint(guest.address, None if guest.node is node else guest.node.tunnel_address)
                for guest in guests
            )
            known = {guest.name: (guest.address,) for guest in guests} | self.names
            mtu = guest_mtu(self.mtu)
            segments.append(Segment(vni, f"10.213.{vni}.0/24", gateway_of(vni), mtu, endpoints, known))
        return Plan(
            tunnel if self.joined else None,
            node.segment_address,
            SEGMENT_ADDRESSES,
            tuple(segments),
            tuple(self.ports),
        )

    def apply(self):
        for node in self.nodes:
            node.send("apply", self.plan(node))
        for node in self.nodes:
            node.receive()

    def add_guest(self, name, node, vni=1, address=None):
        guest = Guest(name, vni, address or f"10.213.{vni}.{10 + len(self.guests)}", node, self)
        self.guests.append(guest)
        self.apply()
        guest.run_on(node)
        return guest

    def move(self, guest, node):
        source, guest.node = guest.node, node
        guest.run_on(node)
        self.apply()
        source.ask("remove_tap", guest.vni, guest.address)


@contextlib.contextmanager
def running_rig(directory, **shape):
    with contextlib.ExitStack() as cleanup:
        yield Rig(directory, cleanup, **shape)
