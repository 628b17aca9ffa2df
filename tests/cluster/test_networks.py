"""Networks as users and real guests see them, on an underlay whose MTU is 1400."""

import contextlib
import hashlib
import re
import socket
import subprocess
from pathlib import Path

import pytest

from swarm.overlay.plan import mac_address
from tests.cluster.static_programs import LOOKUP, UDP_SERVER, build_static
from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import run_on, socket_on, try_connect_from
from tests.harness.services import service
from tests.harness.waiting import eventually
from tests.harness.workloads import ECHO_PORT, ECHO_SERVER, start_vm

SERVER = f"""
trap exit TERM
hostname > /www/index.html
head -c 2000000 /dev/urandom > /www/large
{ECHO_SERVER} &
httpd -f -p 80 -h /www &
wait
"""
IDLE = "trap exit TERM; sleep 9999 & wait"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("networks"), "--mtu", "1400") as lab:
        lab.load_sample_image()
        lab.ign("n1", "network", "create", "front", "--subnet", "10.50.0.0/24")
        lab.ign("n1", "network", "create", "back", "--internal")
        networks = ("--network", "front", "--network", "back")
        ports = ("-p", "8080:80", "-p", f"7000-7001:{ECHO_PORT}-{ECHO_PORT + 1}")
        ports += ("-p", "published=8090,target=80,mode=host")
        placement = ("--replicas", "2", "--constraint", "node.hostname!=n3")
        lab.ign(
            "n1",
            "service",
            "create",
            "--name",
            "web",
            *SMALL,
            *networks,
            *ports,
            *placement,
            IMAGE,
            "sh",
            "-c",
            SERVER,
        )
        start_vm(lab, "n3", "client", IDLE, "--network", "front")
        eventually(lambda: len({fetch(lab, "client", "web") for _ in range(2)} - {""}) == 2)
        yield lab


def fetch(lab, vm, host, patience=5):
    """The host name of whoever answers, or nothing."""
    return lab.shell("n1", vm, f"timeout {patience} wget -qO- http://{host}/ || true")


def resolve(lab, vm, name):
    answer = lab.shell("n1", vm, f"nslookup -type=a {name} || true")
    return set(re.findall(r"^Address: ([0-9.]+)$", answer, re.MULTILINE))


def replicas(lab):
    return [vm for vm in lab.json("n1", "ps") if vm["service"] == "web"]


def download(lab, machine, address, port, path="/"):
    with socket_on(lab, machine) as connection:
        connection.settimeout(30)
        connection.connect((address, port))
        connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        return connection.makefile("rb").read().partition(b"\r\n\r\n")[2]


class Talker:
    """One connection from a guest, which must last."""

    def __init__(self, process):
        self._process = process
        self.assert_echoes()

    def assert_echoes(self):
        self._process.stdin.write(b"still there\n")
        self._process.stdin.flush()
        assert self._process.stdout.readline() == b"still there\n"


def talking(lab, node, vm, host):
    return lab.background(node, "exec", "-i", vm, "timeout", "120", "nc", host, str(ECHO_PORT))


def test_a_name_gives_a_virtual_address_that_balances(lab):
    tasks = {vm["ip"] for vm in replicas(lab)}
    (virtual,) = resolve(lab, "client", "web")
    assert virtual not in tasks
    assert resolve(lab, "client", "web.front") == {virtual}
    assert resolve(lab, "client", "tasks.web") == tasks
    for vm in ("client", "web.1"):
        assert len(set(lab.shell("n1", vm, "wget -qO- web; wget -qO- web").split())) == 2


def test_ports_answer_on_every_node_and_host_mode_where_a_replica_is(lab):
    hosts = {vm["node"]: vm["id"][:12] for vm in replicas(lab)}
    for node in lab.nodes:
        for machine, address in [("switch", lab.address(node)), (node, "127.0.0.1")]:
            assert {download(lab, machine, address, 8080).decode().strip() for _ in range(2)} == {
                *hosts.values()
            }
    for node, hostname in hosts.items():
        assert download(lab, "switch", lab.address(node), 8090).decode().strip() == hostname
    assert not try_connect_from(lab, "switch", lab.address("n3"), 8090)
    with try_connect_from(lab, "switch", lab.address("n3"), 7000) as connection:
        connection.sendall(b"range")
        assert connection.recv(5, socket.MSG_WAITALL) == b"range"


def test_large_transfers_fit_the_underlay(lab):
    sums = {lab.shell("n1", vm["name"], "md5sum < /www/large")[:32] for vm in replicas(lab)}
    assert lab.shell("n1", "client", "wget -qO- web/large | md5sum")[:32] in sums
    assert hashlib.md5(download(lab, "switch", lab.address("n3"), 8080, "/large")).hexdigest() in sums


def test_networks_are_apart_until_a_running_vm_is_connected(lab):
    (hidden,) = resolve(lab, "web.1", "web.back")
    for _ in range(2):
        assert not resolve(lab, "client", "web.back")
        assert not fetch(lab, "client", hidden, patience=1)
        lab.ign("n2", "network", "connect", "--alias", "visitor", "back", "client")
        assert resolve(lab, "client", "web.back") == {hidden}
        assert fetch(lab, "client", hidden)
        assert fetch(lab, "client", "web.front")
        assert resolve(lab, "web.1", "visitor")
        lab.ign("n2", "network", "disconnect", "back", "client")


def test_a_call_of_a_virtual_address_survives_moves_of_both_ends(lab):
    with talking(lab, "n1", "client", "web") as first, talking(lab, "n1", "client", "web") as second:
        talkers = Talker(first), Talker(second)
        replica = next(vm["name"] for vm in replicas(lab) if vm["node"] == "n1")
        for vm, node in [("client", "n2"), (replica, "n2"), ("client", "n3"), (replica, "n1")]:
            lab.ign("n1", "migrate", vm, "--to", node)
            for talker in talkers:
                talker.assert_echoes()


def test_a_subnet_that_any_node_has_a_route_to_is_refused_or_passed_over(lab):
    run_on(lab, "n3", "ip", "route", "add", "10.216.0.0/16", "dev", "eth0")
    assert "a route on node n3" in lab.refusal("n1", "network", "create", "--subnet", "10.216.9.0/24", "new")
    lab.ign("n1", "network", "create", "new")
    assert lab.get("n1", "/networks/new")["subnet"] == "10.217.0.0/22"
    run_on(lab, "n3", "ip", "route", "delete", "10.216.0.0/16")
    lab.ign("n1", "network", "rm", "new")


@pytest.mark.long
def test_a_guest_cannot_send_from_anothers_ip_or_mac_address(lab):
    target, victim = (vm["addresses"]["front"] for vm in replicas(lab))
    victims_mac = mac_address(victim)
    start_vm(lab, "n3", "forger", IDLE, "--network", "front")

    def echoes_after(script):
        lab.shell("n1", "forger", f"{script} || true")
        names, values = lab.shell("n1", "web.1", "grep ^Icmp: /proc/net/snmp").splitlines()
        return int(values.split()[names.split().index("InEchos")])

    ping = f"ping -c 1 -W 1 {target}"
    before = echoes_after("true")
    assert echoes_after(ping) == before + 1
    assert echoes_after(f"ip address add {victim}/32 dev eth0 && {ping} -I {victim}") == before + 1
    assert victim in lab.shell("n1", "forger", "ip address show eth0")
    pinned = f"arp -s {target} {mac_address(target)}"
    assert echoes_after(f"ip link set eth0 address {victims_mac} && {pinned} && {ping}") == before + 1
    assert lab.shell("n1", "forger", "cat /sys/class/net/eth0/address") == victims_mac
    lab.ign("n1", "rm", "-f", "forger")


@pytest.mark.long
def test_a_udp_client_on_a_fixed_port_follows_an_update_at_once(lab, tmp_path):
    lab.ign("n1", "config", "create", "server", build_static(tmp_path / "server", UDP_SERVER))
    flags = ("--config", "source=server,mode=0755", "-p", "5353:53/udp", "-e", "VERSION=1")
    flags += ("--update-order", "start-first", "--update-monitor", "1s")

    def ask():
        with contextlib.suppress(OSError):
            client.send(b"?")
            return client.recv(9)
        return None

    with (
        service(lab, "dns", *flags, script="exec /server $VERSION"),
        socket_on(lab, "switch", socket.AF_INET, socket.SOCK_DGRAM) as client,
    ):
        client.connect((lab.address("n2"), 5353))
        client.settimeout(5)
        assert eventually(ask) == b"1"
        lab.ign("n1", "service", "update", "--env-add", "VERSION=2", "dns")
        assert ask() == b"2"


@pytest.mark.long
def test_glibc_and_musl_resolve_in_a_guest(lab, tmp_path):
    libraries = re.findall(r"/\S+", subprocess.check_output(["ldd", "/usr/bin/getent"], text=True))
    for path in map(Path, ("/usr/bin/getent", *libraries, build_static(tmp_path / "lookup", LOOKUP))):
        script = f"cat > /tmp/{path.name}; chmod +x /tmp/{path.name}"
        lab.ign("n1", "exec", "-i", "client", "sh", "-c", script, stdin=path.read_bytes())
    glibc = "/tmp/ld-linux-x86-64.so.2 --library-path /tmp /tmp/getent ahosts"
    for lookup in ("/tmp/lookup", glibc, f"RES_OPTIONS=use-vc {glibc}"):
        for name in ("web", "tasks.web", "web.front", "client"):
            lines = lab.shell("n1", "client", f"{lookup} {name}").splitlines()
            assert {line.split()[0] for line in lines} == resolve(lab, "client", name) != set()
        assert lab.shell("n1", "client", f"{lookup} nobody || echo unknown") == "unknown"


@pytest.mark.long
def test_a_reused_address_is_reachable_at_once(lab):
    lab.ign("n1", "network", "create", "tiny", "--subnet", "10.51.0.0/29")
    lab.ign("n1", "network", "connect", "tiny", "client")
    for node in ("n1", "n2"):
        vm = start_vm(lab, node, "tenant", SERVER)
        eventually(lambda: fetch(lab, "tenant", "127.0.0.1"))
        lab.ign(node, "network", "connect", "--ip", "10.51.0.6", "tiny", "tenant")
        assert fetch(lab, "client", "10.51.0.6") == vm["id"][:12]
        lab.ign(node, "rm", "-f", "tenant")
    lab.ign("n1", "network", "disconnect", "tiny", "client")
    lab.ign("n1", "network", "rm", "tiny")


@pytest.mark.long
def test_rules_come_back_after_a_firewall_reload(lab):
    with talking(lab, "n3", "client", "web") as process:
        talker = Talker(process)
        for node in lab.nodes:
            run_on(lab, node, "nft", "flush ruleset")
        eventually(lambda: all("virtual_" in run_on(lab, node, "nft", "list ruleset") for node in lab.nodes))
        talker.assert_echoes()
    assert fetch(lab, "client", "web")
    assert download(lab, "switch", lab.address("n3"), 8080)


@pytest.mark.long
def test_traffic_flows_again_after_a_partition(lab):
    with talking(lab, "n3", "client", "web") as process:
        talker = Talker(process)
        lab.control("cut", "n3")
        eventually(lambda: lab.request("n1", "GET", "/nodes/n3").body.get("state") == "down")
        lab.control("heal", "n3")
        lab.await_health()
        talker.assert_echoes()
    assert eventually(lambda: fetch(lab, "client", "web"))


@pytest.mark.long
def test_a_node_that_leaves_and_joins_costs_the_others_no_packet(lab):
    lab.ign("n1", "migrate", "client", "--to", "n1")
    target = next(vm["ip"] for vm in replicas(lab) if vm["node"] == "n2")
    script = f"ping -i 0.05 -w 120 {target} > /tmp/pings & read line; kill -INT $!; wait; cat /tmp/pings"
    with lab.background("n1", "exec", "-i", "client", "sh", "-c", script) as pinger:
        eventually(lambda: lab.shell("n1", "client", "grep seq= /tmp/pings || true"))
        lab.ign("n3", "swarm", "leave")
        invitation = lab.get("n1", "/swarm/join-token")
        lab.ign("n3", "swarm", "join", "--token", invitation["token"], invitation["address"])
        lab.await_health()
        assert download(lab, "switch", lab.address("n3"), 8080)
        report = pinger.communicate(b"\n", timeout=60)[0].decode()
    answered = sorted(map(int, re.findall(r"seq=([0-9]+)", report)))
    assert answered == list(range(max(len(answered), 10)))
