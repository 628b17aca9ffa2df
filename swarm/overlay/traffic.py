"""What has passed through this node's published ports. The kernel counts; a reload of the rules resets it."""

from typing import NamedTuple

import msgspec

from swarm.host.tools import run_tool
from swarm.overlay import names

COUNTING_SETS = {"received": "traffic_in", "sent": "traffic_out"}
_PROTOCOLS = {6: "tcp", 17: "udp"}


class PortTraffic(NamedTuple):
    protocol: str
    port: int
    direction: str
    packets: int
    bytes: int


def counting_rules() -> str:
    """For the inet table. Looking a port up in a set is what counts it."""
    kind = "type inet_proto . inet_service; counter;"
    count = "".join(
        f"meta l4proto {protocol} ct direction {direction} meta l4proto . ct original proto-dst @{name}\n"
        for protocol in _PROTOCOLS.values()
        for direction, name in zip(("original", "reply"), COUNTING_SETS.values(), strict=True)
    )
    published = "ct status dnat ct reply ip saddr @segment_subnets ct original ip daddr != @segment_subnets"
    return f"""
    {" ".join(f"set {name} {{ {kind} }};" for name in COUNTING_SETS.values())}
    chain count_prerouting {{
        type filter hook prerouting priority -90;
        {published} goto count
    }}
    chain count_output {{
        type filter hook output priority -90;
        {published} goto count
    }}
    chain count {{
        {count}
    }}"""


async def port_traffic() -> list[PortTraffic]:
    found = []
    for direction, name in COUNTING_SETS.items():
        listing = await run_tool("nft", "--json", "--numeric", "list", "set", "inet", names.NFT_TABLE, name)
        for item in msgspec.json.decode(listing)["nftables"]:
            for element in (each["elem"] for each in item.get("set", {}).get("elem", ())):
                (protocol, port), counter = element["val"]["concat"], element["counter"]
                protocol = _PROTOCOLS.get(protocol, protocol)
                found.append(PortTraffic(protocol, port, direction, counter["packets"], counter["bytes"]))
    return found
