"""A cable from a lab's switch to the host, which routes for the lab as a home router would."""

import asyncio
import contextlib
import shutil
from ipaddress import IPv4Address, ip_address
from pathlib import Path

from cli.lab import namespaces
from swarm.errors import Conflict, HostError
from swarm.host.tools import run_tool
from swarm.overlay.resolvers import read_resolv_conf

ADDRESS = "192.168.77.253"
LINK_PREFIX = "ign-u"
_SUBNET = "192.168.77.0/24"
_PORT = "uplink"
_RESOLV_CONF = Path("/etc/resolv.conf")
_NAMESPACE_FILES = Path("/etc/netns")  # `ip netns exec` lays these over those in /etc


def _table(tag: str) -> str:
    return f"ip ignite_lab_{tag}"


def _loopback_resolver() -> IPv4Address | None:
    """Such as systemd's, which no other namespace can reach."""
    addresses = map(ip_address, read_resolv_conf())
    return next((each for each in addresses if isinstance(each, IPv4Address) and each.is_loopback), None)


def _rules(tag: str, resolver: IPv4Address | None) -> str:
    link = f'"{LINK_PREFIX}{tag}"'
    query = f"iifname {link} meta l4proto {{ tcp, udp }} th dport 53"
    return f"""
add table {_table(tag)}
delete table {_table(tag)}
table {_table(tag)} {{
    chain raw {{
        type filter hook prerouting priority raw;
        iifname {link} ip daddr 127.0.0.0/8 drop
        iifname {link} ip saddr != {_SUBNET} drop
    }}
    chain prerouting {{
        type nat hook prerouting priority dstnat;
        {f"{query} ip daddr {ADDRESS} dnat to {resolver}" if resolver else ""}
    }}
    chain input {{
        type nat hook input priority 100;
        # A resolver on loopback may refuse every other source.
        {query} ip daddr 127.0.0.0/8 snat to 127.0.0.1
    }}
    chain forward {{
        type filter hook forward priority filter;
        oifname {link} ct state != {{ established, related }} drop
    }}
    chain postrouting {{
        type nat hook postrouting priority srcnat;
        ip saddr {_SUBNET} oifname != {link} oif != lo masquerade
    }}
}}
"""


async def check_subnet_is_free() -> None:
    from swarm.overlay.underlay import overlapping_route  # pyroute2 would slow every command of the lab

    if route := await overlapping_route(_SUBNET):
        raise Conflict(
            f"--uplink needs {_SUBNET}, but this machine has a route to {route}; "
            "take down the other lab that has an uplink, or leave the flag out"
        )


async def connect(tag: str, switch: str, mtu: int) -> None:
    from swarm.overlay.kernel import disable_ipv6, set_sysctl

    link = LINK_PREFIX + tag
    await run_tool("nft", "-f", "-", stdin=_rules(tag, _loopback_resolver()).encode())
    await namespaces.connect_host(link, switch, _PORT, ADDRESS, mtu)
    disable_ipv6(link)
    set_sysctl(f"ipv4/conf/{link}/route_localnet", 1)
    set_sysctl("ipv4/ip_forward", 1)


def _write_resolv_conf(namespace: str) -> None:
    if _loopback_resolver():
        lines = _RESOLV_CONF.read_text(errors="replace").splitlines()
        kept = [line for line in lines if line.split()[:1] != ["nameserver"]]
        (_NAMESPACE_FILES / namespace).mkdir(parents=True, exist_ok=True)
        (_NAMESPACE_FILES / namespace / "resolv.conf").write_text(
            "\n".join([f"nameserver {ADDRESS}", *kept, ""])
        )


async def lead_out(namespace: str) -> None:
    await asyncio.to_thread(_write_resolv_conf, namespace)
    await namespaces.set_default_route(namespace, ADDRESS)


async def disconnect(tag: str, machines: list[str]) -> None:
    """Forwarding stays on, since something else may have come to rely on it."""
    with contextlib.suppress(HostError):  # it was never made
        await run_tool("ip", "link", "delete", LINK_PREFIX + tag)
    await run_tool("nft", f"add table {_table(tag)}; delete table {_table(tag)}")
    for namespace in machines:
        await asyncio.to_thread(shutil.rmtree, _NAMESPACE_FILES / namespace, ignore_errors=True)
