"""Nodes and guests in network namespaces, for tests/cluster/test_overlay*.py. Needs root."""

import contextlib
import itertools
import json
import os
import select
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import msgspec

from swarm.errors import error_from_code
from swarm.host.files import load_record
from swarm.host.processes import Process
from swarm.overlay import names
from swarm.overlay.plan import (
    Endpoint,
    Layout,
    Name,
    Peer,
    Segment,
    Share,
    Tunnel,
    VirtualAddress,
    guest_mtu,
    mac_address,
    tunnel_mtu,
)
from swarm.overlay.wireguard import generate_private_key, public_key
from swarm.overlay.wireguard_control import KernelControl, UserspaceControl
from swarm.specs import Port
from tests.cluster.namespaces import ECHO_PORT, Namespace, in_background, wait_until

OUTSIDE = "192.0.2.200"
SEGMENT_ADDRESSES = "10.212.128.0/17"
# A wait that ends before WireGuard's own retry, so that the retry cannot be what passes a test.
BEFORE_WIREGUARDS_RETRY = 4.5
INITIATION, RESPONSE = 1, 2
CLOSED_PORT = 9


def is_wireguard(frame, kind):
    return frame[36:38] == (51820).to_bytes(2) and frame[42:46] == kind.to_bytes(4, "little")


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

    def open_port(self, name):
        """Opens a tap that is on a bridge, which loses its frames until it has noticed the carrier."""
        tap = self.open_tap(name)
        wait_until(lambda: "state forwarding" in self.run("bridge", "link", "show", "dev", name))
        return tap

    @contextlib.contextmanager
    def wireguard(self):
        with self.entered():
            if self.wireguard_go():
                yield UserspaceControl(names.control_socket(self.tunnel_interface))
            else:
                yield KernelControl(self.tunnel_interface)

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
        self.is_replica = False
        self.ip(
            f"link set eth0 address {mac_address(address)} mtu {guest_mtu(rig.mtu)} up",
            f"address add {address}/24 dev eth0",
            f"route add {SEGMENT_ADDRESSES} dev eth0",
            f"route add default via {self.gateway}",
        )
        rig.cleanup.callback(os.close, self._card)
        rig.cleanup.callback(self.pause)
        self.serve_echo()
        self.serve_datagrams()

    def share(self, node):
        host = None if self.node is node else self.node.tunnel_address
        names = (Name(self.vni, self.name, (self.address,)),)
        return Share((Endpoint(self.vni, self.address, host),), self.is_replica, names=names)

    def run_on(self, node):
        self.plug_into(node.open_port(node.ask("create_tap", self.vni, self.address)))

    def plug_into(self, tap):
        self.pause()
        stop = os.eventfd(0)
        self._relay = (in_background(self._copy_frames, tap, stop), tap, stop)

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


class Service(NamedTuple):
    name: str
    backends: tuple
    ports: tuple
    virtual: str | None

    def share(self, node):
        addresses = tuple(guest.address for guest in self.backends)
        return Share(
            virtual_addresses=(VirtualAddress(1, self.virtual, addresses),) if self.virtual else (),
            names=(Name(1, f"tasks.{self.name}", addresses),),
            ports=self.ports,
            backends=addresses,
            local_backends=tuple(guest.address for guest in self.backends if guest.node is node),
        )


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
        self.guests, self.services, self.internal = [], {}, set()
        self.joined = True

    def plug_in(self, machine, address):
        self.switch.ip(
            f"link add {machine.name} mtu {self.mtu} type veth peer eth0 mtu {self.mtu} netns {machine.path}",
            f"link set {machine.name} master switch up",
        )
        machine.ip(f"address add {address}/24 dev eth0", "link set eth0 up")

    def layout(self, node):
        peers = tuple(other.as_peer() for other in self.nodes if other is not node)
        tunnel = Tunnel(
            node.private_key, 51820, node.tunnel_address, "10.212.0.0/17", tunnel_mtu(self.mtu), peers
        )
        segments = tuple(
            Segment(
                vni,
                f"net{vni}",
                f"10.213.{vni}.0/24",
                gateway_of(vni),
                guest_mtu(self.mtu),
                vni in self.internal,
            )
            for vni in sorted({1, *(guest.vni for guest in self.guests)})
        )
        return Layout(tunnel if self.joined else None, node.segment_address, SEGMENT_ADDRESSES, segments)

    def plan(self, node):
        shares = {each.name: each.share(node) for each in (*self.guests, *self.services.values())}
        return self.layout(node), shares

    def serve(self, name, *backends, publish=(), virtual=None, **kind):
        """Makes or changes a service. It takes effect at the next `apply`."""
        ports = tuple(Port(published=port, target=ECHO_PORT, **kind) for port in publish)
        self.services[name] = Service(name, backends, ports, virtual)

    def apply(self):
        for node in self.nodes:
            node.send("apply", self.plan(node))
        for node in self.nodes:
            node.receive()

    def add_guest(self, name, node, vni=1, address=None, is_replica=False):
        guest = Guest(name, vni, address or f"10.213.{vni}.{10 + len(self.guests)}", node, self)
        guest.is_replica = is_replica
        self.guests.append(guest)
        self.apply()
        guest.run_on(node)
        if self.joined:
            self._await_tunnels()
        return guest

    def _await_tunnels(self):
        """Until then, a handshake that is made again may lose a test's only datagram."""
        for node, other in itertools.combinations(self.nodes, 2):
            with node.socket() as probe, contextlib.suppress(ConnectionRefusedError):
                probe.connect((other.tunnel_address, CLOSED_PORT))

    def move(self, guest, node):
        source, guest.node = guest.node, node
        tap = node.open_port(node.ask("create_tap", guest.vni, guest.address))
        node.ask("take_over", source.ask("portable_flows", [guest.address]))
        guest.plug_into(tap)
        self.apply()
        source.ask("remove_tap", guest.vni, guest.address)
        source.ask("settle")

    def remove(self, guest):
        """As when its VM is killed: it says no farewell."""
        guest.pause()
        guest.node.ask("remove_tap", guest.vni, guest.address)
        self.guests.remove(guest)
        self.apply()


@contextlib.contextmanager
def running_rig(directory, **shape):
    with contextlib.ExitStack() as cleanup:
        yield Rig(directory, cleanup, **shape)
