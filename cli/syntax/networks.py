"""A workload's networks: NAME, or name=,alias=,alias=."""

from cli.syntax.fields import split_fields
from swarm.errors import InvalidInput
from swarm.specs import DEFAULT_NETWORK, NetworkUse

NO_NETWORK = "none"


def parse_network(text: str) -> NetworkUse:
    fields = split_fields(text, ("name", "alias")) if "=" in text else [("name", text)]
    name = dict(fields).get("name")
    if not name:
        raise InvalidInput("write NAME, or name=NAME,alias=ALIAS")
    if name == "host" or name.startswith("container:"):
        raise InvalidInput("a VM has its own network stack; publish its ports, or put both on one network")
    aliases = tuple(value for key, value in fields if key == "alias")
    return NetworkUse(name=DEFAULT_NETWORK if name == "bridge" else name, aliases=aliases)
