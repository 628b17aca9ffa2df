"""What a new VM or service must get from the cluster: a name, ports, an image and an address."""

from collections.abc import Sequence

from msgspec.structs import replace

from swarm.errors import Conflict, InvalidInput
from swarm.lookup import find_image
from swarm.overlay.addresses import capacity, next_free_address
from swarm.records import Attachment
from swarm.specs import DEFAULT_NETWORK, Port, VmSpec
from swarm.state import State
from swarm.validation import check_ports


def check_name_is_free(state: State, name: str) -> None:
    if owner := state.name_owners.get(name.lower()):
        kind, remove = ("service", "service rm") if owner in state.services else ("VM", "rm")
        raise Conflict(f"the name {name} is taken by a {kind}; choose another, or `ign {remove} {name}`")


def check_ports_are_free(state: State, ports: Sequence[Port]) -> None:
    check_ports(ports)  # the index of ports relies on there being no repeats
    for port in ports:
        if owner := state.port_owners.get((port.published, port.protocol)):
            raise Conflict(f"port {port.published} is already published by {owner}; choose another")
        if any(node.facts.join_port == port.published for node in state.nodes.values()):
            raise Conflict(f"port {port.published} is where nodes join the swarm; choose another")


def pin_image(state: State, spec: VmSpec) -> VmSpec:
    image = find_image(state, spec.image).image
    if not (spec.command or image.config.entrypoint or image.config.cmd):
        raise InvalidInput(f"image {spec.image} names no command; give one after the image's name")
    return replace(spec, image_digest=image.digest)


def free_addresses(state: State) -> int:
    return capacity(state.networks[DEFAULT_NETWORK]) - len(state.taken_addresses.get(DEFAULT_NETWORK, ()))


def check_addresses_suffice(state: State, more_replicas: int) -> None:
    if more_replicas > (free := free_addresses(state)):
        raise Conflict(
            f"{more_replicas} more replicas need addresses, and {state.networks[DEFAULT_NETWORK].subnet} "
            f"has {free} left; ask for fewer, or remove VMs that have stopped"
        )


def take_address(state: State) -> Attachment:
    """Changes the state, so it comes after every other check."""
    network = state.networks.get(DEFAULT_NETWORK)
    if network is None:
        raise Conflict("the cluster has no network yet; try again in a moment")
    address = next_free_address(network, state.taken_addresses.get(network.name, set()))
    state.networks[network.name] = replace(network, last_address=address)
    return Attachment(network=network.name, address=address)
