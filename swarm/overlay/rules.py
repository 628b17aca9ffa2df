"""A layout as nftables text. Every value is parsed on its way in, so none can be read as a rule.

A call of a virtual address is translated on the client's node and keeps the client's address, so that the
translation can move with the client. The reply is therefore a frame from one guest to another, which the
bridge would deliver as it is. So what a replica sends is handed to the host, which routes it.
"""

import struct
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network

from swarm.overlay import names
from swarm.overlay.names import Card
from swarm.overlay.plan import Layout, Segment, mac_address, packed_mac
from swarm.overlay.traffic import counting_rules

INET = f"inet {names.NFT_TABLE}"
BRIDGE = f"bridge {names.NFT_TABLE}"
_BRIDGES = f'"{names.BRIDGE_PREFIX}*"'
_VXLANS = f'"{names.VXLAN_PREFIX}*"'
_TUNNELS = f'"{names.TUNNEL_PREFIX}*"'
_TAPS = f'"{names.TAP_PREFIX}*"'
_SPARE_TAPS = f'"{names.SPARE_TAP_PREFIX}*"'
CARDS = "cards"

# Calls of virtual addresses are given source ports below those that a guest picks for itself. Otherwise a
# replica could not tell such a call from a direct one by the same client, and nor could we its replies.
_CALLER_PORTS = "1024-32767"
# A translated request is told by its source MAC, for which this bit of the packet's mark asks. It must pass
# the backend's node unseen: a translation that has just been carried there would clash with it.
_TRANSLATED_MARK = 0x0080_0000
_TRANSLATED_MAC = mac_address("0.0.0.0")


def _card_element(card: Card) -> str:
    return f'"{names.tap_name(*card)}" . {mac_address(card[1])} . {IPv4Address(card[1])}'


def card_key(card: Card) -> bytes:
    """The same element as the kernel holds it, each part padded to whole words."""
    mac = packed_mac(card[1])
    return struct.pack("16s8s4s", names.tap_name(*card).encode(), mac, IPv4Address(card[1]).packed)


def card_removals(cards: Iterable[Card]) -> str:
    return "".join(f"delete element {BRIDGE} {CARDS} {{ {_card_element(card)} }}\n" for card in cards)


def _set(name: str, key: str, elements: Iterable[str], flags: str = "") -> str:
    listed = ", ".join(sorted(elements))
    return f"set {name} {{ type {key}; {flags} {f'elements = {{ {listed} }};' if listed else ''} }}"


def _bridge_table(layout: Layout, cards: Iterable[Card]) -> str:
    own_mac = mac_address(layout.segment_address)
    return f"""
table {BRIDGE} {{
    {_set(CARDS, "ifname . ether_addr . ipv4_addr", map(_card_element, cards))}
    set replicas {{ type ipv4_addr; }}
    set virtual_addresses {{ type ipv4_addr; }}

    chain prerouting {{
        type filter hook prerouting priority -300;
        iifname {_TAPS} goto from_tap
        iifname {_VXLANS} goto from_segment
    }}
    chain from_tap {{
        iifname . ether saddr . ip saddr @{CARDS} goto from_segment
        iifname . ether saddr . arp saddr ip @{CARDS} iifname . arp saddr ether . arp saddr ip @{CARDS} accept
        drop
    }}
    chain from_segment {{
        ether type arp accept
        ether type != ip drop
        # The bridge has the gateway's MAC. This makes the node's own MAC a second one.
        ether daddr {own_mac} meta pkttype set host
        meta pkttype host accept
        meta pkttype != other drop
        ip daddr @virtual_addresses goto to_host
        ip saddr @replicas jump from_replica
        # br_netfilter shows bridged frames to conntrack, which after a move would meet their
        # connections in mid-stream, and judge or translate them.
        notrack accept
    }}
    chain from_replica {{
        ether saddr {_TRANSLATED_MAC} return
        ip daddr {IPv4Network(layout.segment_address_range)} return
        tcp dport != {_CALLER_PORTS} return
        goto to_host
    }}
    chain to_host {{
        ether daddr set {own_mac} meta pkttype set host accept
    }}
    chain postrouting {{
        type filter hook postrouting priority 0;
        meta mark & {_TRANSLATED_MARK} != 0 jump translated
    }}
    chain translated {{
        oifname {_VXLANS} ether saddr set {_TRANSLATED_MAC} meta mark set meta mark ^ {_TRANSLATED_MARK}
    }}
    chain forward {{
        type filter hook forward priority -200;
        iifname {_TAPS} ether type arp drop
        # During a move, two nodes may each believe that the other has the VM.
        iifname {_VXLANS} oifname {_VXLANS} meta pkttype other drop
    }}
}}
"""


def _segment_elements(segments: Iterable[Segment]) -> dict[str, set[str]]:
    """By the name of their set."""
    bridges = {f'"{names.bridge_name(segment.vni)}"': segment for segment in segments}
    return {
        "segment_subnets": {str(IPv4Network(each.subnet)) for each in bridges.values()},
        "guest_sources": {f"{bridge} . {IPv4Network(each.subnet)}" for bridge, each in bridges.items()},
        "gateways": {f"{bridge} . {IPv4Address(each.gateway)}" for bridge, each in bridges.items()},
        "same_bridge": {f"{bridge} . {bridge}" for bridge in bridges},
        "internal": {bridge for bridge, each in bridges.items() if each.internal},
    }


def _element_commands(verb: str, present: dict[str, set[str]], absent: dict[str, set[str]]) -> str:
    listed = {name: ", ".join(elements - absent[name]) for name, elements in present.items()}
    return "".join(f"{verb} element {INET} {name} {{ {each} }}\n" for name, each in listed.items() if each)


def segment_changes(old: Iterable[Segment], new: Iterable[Segment]) -> str:
    before, after = _segment_elements(old), _segment_elements(new)
    return _element_commands("delete", before, after) + _element_commands("add", after, before)


def _inet_table(layout: Layout) -> str:
    segment_addresses = IPv4Network(layout.segment_address_range)
    tunnel_addresses = [] if layout.tunnel is None else [str(IPv4Network(layout.tunnel.subnet))]
    return f"""
table {INET} {{
    {_set("tunnel_addresses", "ipv4_addr", tunnel_addresses, "flags interval;")}
    {_set("segment_subnets", "ipv4_addr", [str(segment_addresses)], "flags interval;")}
    set guest_sources {{ type ifname . ipv4_addr; flags interval; }}
    set gateways {{ type ifname . ipv4_addr; }}
    set same_bridge {{ type ifname . ifname; }}
    set internal {{ type ifname; }}
    set virtual_addresses {{ type ipv4_addr; }}
    set hairpins {{ type ipv4_addr . ipv4_addr; }}
    set host_ports {{ type inet_proto . inet_service; }}
    map services {{ type ipv4_addr : verdict; }}
    map ports {{ type inet_proto . inet_service : verdict; }}
    map targets {{ type inet_proto . inet_service : inet_service; }}
    {counting_rules()}

    chain raw_prerouting {{
        type filter hook prerouting priority raw;
        # Only passing over the bridge. In each chain, what guests send one another leaves first.
        ct state untracked iifname {_BRIDGES} accept
        iifname {_TUNNELS} udp dport {names.VXLAN_PORT} notrack accept
        iifname {_BRIDGES} goto from_guest
        # A tap whose segment is gone delivers straight to the host.
        iifname {_TAPS} drop
        iifname {_SPARE_TAPS} drop
        iif lo accept
        ip daddr @segment_subnets drop
        iifname {_TUNNELS} accept
        ip daddr @tunnel_addresses drop
        ip saddr @tunnel_addresses drop
    }}
    chain from_guest {{
        ip daddr 127.0.0.0/8 drop
        ip daddr @tunnel_addresses drop
        meta nfproto != ipv4 drop
        iifname . ip saddr != @guest_sources drop
        iifname . ip daddr @guest_sources accept
        ip daddr {segment_addresses} accept
        ip daddr @segment_subnets drop
    }}
    chain raw_output {{
        type filter hook output priority raw;
        oifname {_TUNNELS} udp dport {names.VXLAN_PORT} notrack accept
        oif != lo oifname != {_TUNNELS} ip saddr @tunnel_addresses drop
    }}

    chain input {{
        type filter hook input priority filter;
        udp dport {names.VXLAN_PORT} iifname {_TUNNELS} accept
        # A VXLAN socket listens on every address, and believes whatever arrives.
        udp dport {names.VXLAN_PORT} drop
        # Such a packet is not translated, and the host would answer it by resetting the connection.
        iifname {_BRIDGES} ct state invalid drop
        iifname . ip daddr @gateways icmp type echo-request accept
        # All that is translated on its way here is DNS.
        iifname @internal ct state new ct status & dnat == 0 drop
    }}
    chain forward {{
        type filter hook forward priority filter;
        ct state untracked iifname {_BRIDGES} oifname {_BRIDGES} accept
        iifname {_TUNNELS} drop
        oifname {_TUNNELS} drop
        iifname {_BRIDGES} goto routed
        oifname {_BRIDGES} goto routed
    }}
    chain routed {{
        tcp flags syn tcp option maxseg size set rt mtu
        # Conntrack could make nothing of it, so it was not translated.
        ip daddr @virtual_addresses drop
        ct direction original ct original ip daddr @virtual_addresses \
            meta mark set meta mark | {_TRANSLATED_MARK}
        # Whatever its state: of a direct connection with a replica, we may see only one direction.
        iifname . oifname @same_bridge accept
        ct state established,related accept
        ct state != new drop
        iifname @internal drop
        ct status dnat accept
        ip daddr @segment_subnets drop
        oifname {_BRIDGES} drop
    }}

    chain nat_prerouting {{
        type nat hook prerouting priority dstnat;
        iifname . ip daddr @gateways tcp dport 53 dnat ip to ip daddr : {names.DNS_PORT}
        iifname . ip daddr @gateways udp dport 53 dnat ip to ip daddr : {names.DNS_PORT}
        ip daddr vmap @services
        iifname != @internal ip daddr != 127.0.0.0/8 jump published
    }}
    chain nat_output {{
        type nat hook output priority -100;
        ip daddr vmap @services
        ip daddr 127.0.0.0/8 ip daddr != 127.0.0.1 accept
        jump published
    }}
    chain published {{
        # Tunnel addresses are left out, so that no service can take a port of the cluster's own.
        ip daddr != @tunnel_addresses fib daddr type local meta l4proto . th dport vmap @ports
    }}
    chain nat_postrouting {{
        type nat hook postrouting priority srcnat;
        oifname {_BRIDGES} goto to_guest
        oif != lo ip saddr @segment_subnets masquerade
    }}
    chain to_guest {{
        ct original ip daddr @virtual_addresses goto to_replica
        ct status & dnat == 0 fib saddr type != local accept
        ip saddr != @segment_subnets ip saddr != 127.0.0.0/8 ct status dnat jump keep_client
        snat ip to {IPv4Address(layout.segment_address)}
    }}
    chain keep_client {{
        meta l4proto tcp meta l4proto . ct original proto-dst @host_ports accept
        meta l4proto udp meta l4proto . ct original proto-dst @host_ports accept
    }}
    chain to_replica {{
        # A guest takes no packet from its own address.
        ip saddr . ip daddr @hairpins snat ip to ct original ip daddr
        meta l4proto {{ tcp, udp }} snat ip to ip saddr : {_CALLER_PORTS} fully-random
    }}
}}
"""


def tables(layout: Layout, cards: Iterable[Card]) -> str:
    """Replaces both tables, with nothing to balance. Adding a table first makes deleting it safe."""
    removal = "".join(f"add table {table}\ndelete table {table}\n" for table in (BRIDGE, INET))
    return removal + _bridge_table(layout, cards) + _inet_table(layout) + segment_changes((), layout.segments)
