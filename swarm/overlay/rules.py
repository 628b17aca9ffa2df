"""A plan as nftables text. Every value is parsed on its way in, so none can be read as a rule."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network

from swarm.overlay import names
from swarm.overlay.plan import Plan, PublishedPort, mac_address

_INET = f"inet {names.NFT_TABLE}"
_BRIDGE = f"bridge {names.NFT_TABLE}"
_BRIDGES = f'"{names.BRIDGE_PREFIX}*"'
_VXLANS = f'"{names.VXLAN_PREFIX}*"'
_TUNNELS = f'"{names.TUNNEL_PREFIX}*"'
_TAPS = f'"{names.TAP_PREFIX}*"'


def _port(number: int) -> int:
    if not isinstance(number, int) or not 0 < number < 1 << 16:
        raise ValueError(f"{number!r} is not a port from 1 to 65535")
    return number


def _set(name: str, key: str, elements: Iterable[str], flags: str = "") -> str:
    listed = ", ".join(sorted(elements))
    return f"set {name} {{ type {key}; {flags} {f'elements = {{ {listed} }};' if listed else ''} }}"


def _bridge_table(plan: Plan) -> str:
    return f"""
table {_BRIDGE} {{
    chain prerouting {{
        type filter hook prerouting priority -300;
        iifname {_TAPS} jump from_segment
        iifname {_VXLANS} jump from_segment
    }}
    chain from_segment {{
        ether type arp accept
        ether type != ip drop
        # The bridge has the gateway's MAC. This makes the node's own MAC a second one.
        ether daddr {mac_address(plan.segment_address)} meta pkttype set host
        meta pkttype host accept
        # br_netfilter shows bridged frames to conntrack, which after a move would meet their
        # connections in mid-stream, and judge or translate them.
        meta pkttype other notrack accept
        drop
    }}
    chain forward {{
        type filter hook forward priority -200;
        iifname {_TAPS} ether type arp drop
        # During a move, two nodes may each believe that the other has the VM.
        iifname {_VXLANS} oifname {_VXLANS} meta pkttype other drop
    }}
}}
"""


def _inet_table(plan: Plan) -> str:
    bridges = {f'"{names.bridge_name(segment.vni)}"': segment for segment in plan.segments}
    subnets = {bridge: IPv4Network(segment.subnet) for bridge, segment in bridges.items()}
    gateways = [f"{bridge} . {IPv4Address(segment.gateway)}" for bridge, segment in bridges.items()]
    guest_sources = [f"{bridge} . {subnet}" for bridge, subnet in subnets.items()]
    segment_addresses = IPv4Network(plan.segment_address_range)
    tunnel_addresses = [] if plan.tunnel is None else [str(IPv4Network(plan.tunnel.subnet))]
    interval = "flags interval;"
    return f"""
table {_INET} {{
    {_set("tunnel_addresses", "ipv4_addr", tunnel_addresses, interval)}
    {_set("segment_subnets", "ipv4_addr", map(str, [*subnets.values(), segment_addresses]), interval)}
    {_set("guest_sources", "ifname . ipv4_addr", guest_sources, interval)}
    {_set("gateways", "ifname . ipv4_addr", gateways)}
    map ports {{ type inet_service : verdict; }}

    chain raw_prerouting {{
        type filter hook prerouting priority raw;
        iifname {_TUNNELS} udp dport {names.VXLAN_PORT} notrack accept
        iifname {_BRIDGES} goto from_guest
        # A tap whose segment is gone delivers straight to the host.
        iifname {_TAPS} drop
        iif lo accept
        ip daddr @segment_subnets drop
        iifname {_TUNNELS} accept
        ip daddr @tunnel_addresses drop
        ip saddr @tunnel_addresses drop
    }}
    chain from_guest {{
        # Only passing over the bridge.
        ct state untracked accept
        ip daddr 127.0.0.0/8 drop
        ip daddr @tunnel_addresses drop
        iifname . ip saddr @guest_sources accept
        drop
    }}
    chain raw_output {{
        type filter hook output priority raw;
        oifname {_TUNNELS} udp dport {names.VXLAN_PORT} notrack accept
        oif != lo oifname != {_TUNNELS} ip saddr @tunnel_addresses drop
    }}

    chain input {{
        type filter hook input priority filter;
        # A VXLAN socket listens on every address, and believes whatever arrives.
        iifname != {_TUNNELS} udp dport {names.VXLAN_PORT} drop
        # Such a packet is not translated, and the host would answer it by resetting the connection.
        iifname {_BRIDGES} ct state invalid drop
    }}
    chain forward {{
        type filter hook forward priority filter;
        iifname {_TUNNELS} drop
        oifname {_TUNNELS} drop
        iifname {_BRIDGES} goto routed
        oifname {_BRIDGES} goto routed
    }}
    chain routed {{
        iifname {_BRIDGES} oifname {_BRIDGES} ct state untracked accept
        tcp flags syn tcp option maxseg size set rt mtu
        ct state established,related accept
        ct state != new drop
        ct status dnat accept
        ip daddr @segment_subnets drop
        oifname {_BRIDGES} drop
    }}

    chain nat_prerouting {{
        type nat hook prerouting priority dstnat;
        iifname . ip daddr @gateways tcp dport 53 dnat ip to ip daddr : {names.DNS_PORT}
        iifname . ip daddr @gateways udp dport 53 dnat ip to ip daddr : {names.DNS_PORT}
        ip daddr != 127.0.0.0/8 jump published
    }}
    chain nat_output {{
        type nat hook output priority -100;
        ip daddr 127.0.0.1 jump published
        ip daddr != 127.0.0.0/8 jump published
    }}
    chain published {{
        # Tunnel addresses are left out, so that no service can take a port of the cluster's own.
        ip daddr != @tunnel_addresses fib daddr type local tcp dport vmap @ports
    }}
    chain nat_postrouting {{
        type nat hook postrouting priority srcnat;
        oifname {_BRIDGES} snat ip to {IPv4Address(plan.segment_address)}
        oif != lo ip saddr @segment_subnets masquerade
    }}
}}
"""


def tables(plan: Plan) -> str:
    """Replaces both tables, with no port published. Adding a table first makes deleting it safe."""
    removal = "".join(f"add table {table}\ndelete table {table}\n" for table in (_BRIDGE, _INET))
    return removal + _bridge_table(plan) + _inet_table(plan)


def _balancing_rule(published: PublishedPort) -> str:
    if not published.backends:
        return "meta l4proto tcp reject with tcp reset"
    choices = ", ".join(
        f"{turn} : {IPv4Address(backend.address)} . {_port(backend.port)}"
        for turn, backend in enumerate(published.backends)
    )
    count = len(published.backends)
    return f"meta l4proto tcp dnat ip addr . port to numgen inc mod {count} map {{ {choices} }}"


def port_changes(old: Iterable[PublishedPort], new: Iterable[PublishedPort]) -> str:
    """Each port has a chain to itself, so that one change leaves the others and their turns alone."""
    before, after = ({_port(each.port): each for each in ports} for ports in (old, new))
    lines = []
    for port in before.keys() - after.keys():
        lines += [f"delete element {_INET} ports {{ {port} }}", f"delete chain {_INET} port_{port}"]
    for port, published in after.items():
        if before.get(port) == published:
            continue
        chain = f"{_INET} port_{port}"
        if port in before:
            lines.append(f"flush chain {chain}")
        else:
            lines += [f"add chain {chain}", f"add element {_INET} ports {{ {port} : goto port_{port} }}"]
        lines.append(f"add rule {chain} {_balancing_rule(published)}")
    return "".join(f"{line}\n" for line in lines)
