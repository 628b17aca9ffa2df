"""Published ports: [PUBLISHED:]TARGET[/PROTOCOL], or published=,target=,protocol=,mode=."""

import re

from cli.syntax.fields import parse_choice, split_fields
from swarm.errors import InvalidInput
from swarm.specs import Port


def _parse_range(text: str, lowest: int) -> range:
    match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text)
    if match is None:
        raise InvalidInput("write [PUBLISHED:]TARGET[/udp], such as 8080:80 or 7000-7009:7000-7009/udp")
    first, last = int(match[1]), int(match[2] or match[1])
    if not (1 if match[2] else lowest) <= first <= last <= 65535:
        raise InvalidInput("ports go from 1 to 65535, and a range from its lowest port to its highest")
    return range(first, last + 1)


def _short_fields(text: str) -> dict[str, str]:
    numbers, slash, protocol = text.partition("/")
    rest, _, target = numbers.rpartition(":")
    address, _, published = rest.rpartition(":")
    if address not in ("", "0.0.0.0"):
        raise InvalidInput("a port is published on every address of a node; leave the address out")
    return {"published": published, "target": target, "protocol": protocol if slash else "tcp"}


def parse_ports(text: str) -> list[Port]:
    """A port that is published as 0 gets a free number from the swarm."""
    text = text.strip()
    if "=" in text:
        fields = dict(split_fields(text, ("published", "target", "protocol", "mode")))
    else:
        fields = _short_fields(text)
    if "target" not in fields:
        raise InvalidInput("add target=PORT, the port in the guest")
    targets, published = _parse_range(fields["target"], 1), _parse_range(fields.get("published") or "0", 0)
    if published[0] and len(published) != len(targets):
        raise InvalidInput("the published range and the target range must be equally long")
    return [
        Port(
            published=published[0] and published[index],
            target=target,
            protocol=parse_choice("the protocol", fields.get("protocol", "tcp"), ("tcp", "udp")),
            mode=parse_choice("the mode", fields.get("mode", "ingress"), ("ingress", "host")),
        )
        for index, target in enumerate(targets)
    ]
