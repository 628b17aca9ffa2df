"""Shares as changes to our nftables tables. Every value is parsed on its way in, so none is read as a rule.

Each virtual address has a chain to itself, and so have the published ports of each share. One change
therefore leaves the others, and whose turn it is in them, alone.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address

from swarm.overlay.plan import Change, Share
from swarm.overlay.rules import BRIDGE, INET
from swarm.overlay.traffic import COUNTING_SETS
from swarm.specs import Port

_REFUSAL = ("meta l4proto tcp reject with tcp reset", "reject")
_PROTOCOLS = {"tcp": 6, "udp": 17}

# A set or map, a key, and what follows the key in an element of a map.
_Element = tuple[str, str, str]


def _port(number: int) -> int:
    if not isinstance(number, int) or not 0 < number < 1 << 16:
        raise ValueError(f"{number!r} is not a port from 1 to 65535")
    return number


def _port_chain(owner: str, mode: str) -> str:
    return f"{'host' if mode == 'host' else 'ingress'}_{hashlib.sha256(owner.encode()).hexdigest()[:20]}"


def _virtual_chain(address: str) -> str:
    return f"virtual_{IPv4Address(address)}"


def _chains(owner: str, share: Share) -> dict[str, tuple[str, ...]]:
    """The backends of each."""
    chains = {_virtual_chain(each.address): each.backends for each in share.virtual_addresses}
    for mode in {port.mode for port in share.ports}:
        chains[_port_chain(owner, mode)] = share.local_backends if mode == "host" else share.backends
    return chains


def _rules(chain: str, backends: tuple[str, ...]) -> tuple[str, ...]:
    if not backends:
        return () if chain.startswith("host") else _REFUSAL
    turns = ", ".join(f"{turn} : {IPv4Address(backend)}" for turn, backend in enumerate(backends))
    choice = f"numgen inc mod {len(backends)} map {{ {turns} }}" if backends[1:] else IPv4Address(backends[0])
    if chain.startswith("virtual"):
        return (f"dnat ip to {choice}",)
    return (f"meta l4proto {{ tcp, udp }} dnat ip to {choice} : meta l4proto . th dport map @targets",)


def _address_elements(share: Share) -> Iterator[_Element]:
    for endpoint in share.endpoints if share.is_replica else ():
        address = IPv4Address(endpoint.address)
        yield f"{BRIDGE} replicas", f"{address}", ""
        yield f"{INET} hairpins", f"{address} . {address}", ""
    for each in share.virtual_addresses:
        key = str(IPv4Address(each.address))
        yield f"{BRIDGE} virtual_addresses", key, ""
        yield f"{INET} virtual_addresses", key, ""
        yield f"{INET} services", key, f" : goto {_virtual_chain(key)}"


def _port_elements(owner: str, ports: tuple[Port, ...]) -> Iterator[_Element]:
    chains = {mode: _port_chain(owner, mode) for mode in {port.mode for port in ports}}
    for port in ports:
        key = f"{_PROTOCOLS[port.protocol]} . {_port(port.published)}"
        yield f"{INET} ports", key, f" : goto {chains[port.mode]}"
        yield f"{INET} targets", key, f" : {_port(port.target)}"
        yield from ((f"{INET} {name}", key, "") for name in COUNTING_SETS.values())
        if port.mode == "host":
            yield f"{INET} host_ports", key, ""


def _element_commands(verb: str, elements: set[_Element]) -> list[str]:
    listed = defaultdict(list)
    for where, key, value in elements:
        listed[where].append(key + value if verb == "add" else key)
    return [f"{verb} element {where} {{ {', '.join(each)} }}" for where, each in listed.items()]


def changes(shares: Mapping[str, Change]) -> str:
    """All are taken together, since an address or a port may pass from one owner to another."""
    chains: tuple[dict[str, tuple[str, ...]], ...] = ({}, {})
    elements: tuple[set[_Element], ...] = (set(), set())
    for owner, change in shares.items():
        for side, share in enumerate(change):
            chains[side].update(_chains(owner, share))
            elements[side].update(_address_elements(share))
            if change[0].ports != change[1].ports:
                elements[side].update(_port_elements(owner, share.ports))
    before, after = chains
    lines = _element_commands("delete", elements[0] - elements[1])
    for chain in before.keys() - after.keys():
        lines += [f"flush chain {INET} {chain}", f"delete chain {INET} {chain}"]
    for chain, backends in after.items():
        if before.get(chain) != backends:
            lines.append(f"{'flush' if chain in before else 'add'} chain {INET} {chain}")
            lines += [f"add rule {INET} {chain} {rule}" for rule in _rules(chain, backends)]
    lines += _element_commands("add", elements[1] - elements[0])
    return "".join(f"{line}\n" for line in lines)
