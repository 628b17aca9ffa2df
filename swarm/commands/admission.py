"""What a new VM or service must get from the cluster: a name, ports, an image, files and addresses."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from swarm.errors import Conflict, InvalidInput, NotFound
from swarm.lookup import find_image, find_network
from swarm.overlay.addresses import capacity, next_free_address
from swarm.records import Attachment, Network
from swarm.specs import NetworkUse, Port, VmSpec
from swarm.state import State
from swarm.validation import check_ports

CHOSEN_PORTS = range(30000, 32768)  # as in Docker: below the kernel's own ephemeral ports


def check_name_is_free(state: State, name: str) -> None:
    if owner := state.name_owners.get(name.lower()):
        kind, remove = ("service", "service rm") if owner in state.services else ("VM", "rm")
        raise Conflict(f"the name {name} is taken by a {kind}; choose another, or `ign {remove} {name}`")


def settle_ports(state: State, ports: Sequence[Port], held: Iterable[Port] = ()) -> tuple[Port, ...]:
    """Checks that they are free or `held` by the asker, and chooses a number for each that has none."""
    if not ports:
        return ()
    check_ports(ports)  # the index of ports relies on there being no repeats
    reserved = {(node.facts.join_port, "tcp"): "nodes join the swarm" for node in state.nodes.values()}
    reserved |= {(node.facts.wireguard_port, "udp"): "WireGuard listens" for node in state.nodes.values()}
    own = {(port.published, port.protocol) for port in held}
    asked = {(port.published, port.protocol) for port in ports}
    for port in ports:
        key = port.published, port.protocol
        if key in state.port_owners and key not in own:
            raise Conflict(
                f"port {port.published} is already published by {state.port_owners[key]}; choose another"
            )
        if key in reserved:
            raise Conflict(f"port {port.published} is where {reserved[key]}; choose another")
    numbers = iter(CHOSEN_PORTS)

    def choose(port: Port) -> Port:
        for number in numbers:
            key = number, port.protocol
            if not (key in state.port_owners or key in reserved or key in asked):
                return replace(port, published=number)
        raise Conflict(f"no port from {CHOSEN_PORTS[0]} to {CHOSEN_PORTS[-1]} is free; name one in --publish")

    return tuple(port if port.published else choose(port) for port in ports)


def pin_spec(state: State, spec: VmSpec) -> VmSpec:
    """Checks that all it refers to exists. A digest that it has stays."""
    stored = state.images.get(spec.image_digest) or find_image(state, spec.image)
    if not stored.image.config.command_for(spec):
        raise InvalidInput(f"image {spec.image} names no command; give one after the image's name")
    kernel = (
        spec.kernel and (state.images.get(spec.kernel_digest) or find_image(state, spec.kernel)).image.digest
    )
    networks = [use.name for use in spec.networks]
    if len(set(networks)) < len(networks):
        raise InvalidInput("--network names the same network twice; keep one")
    for kind, table, names in (
        ("network", state.networks, networks),
        ("secret", state.secrets, [grant.source for grant in spec.secrets]),
        ("config", state.configs, [grant.source for grant in spec.configs]),
    ):
        for name in names:
            if name not in table:
                raise NotFound(
                    f"no such {kind}: {name[:200]!r}; `ign {kind} ls` lists them, and `create` adds one"
                )
    return replace(spec, image_digest=stored.image.digest, kernel_digest=kernel)


def free_addresses(state: State, network: str) -> int:
    return capacity(state.networks[network]) - len(state.taken_addresses.get(network, ()))


def check_addresses_suffice(state: State, spec: VmSpec, more_replicas: int) -> None:
    for use in spec.networks:
        if more_replicas > (free := free_addresses(state, use.name)):
            raise Conflict(
                f"{more_replicas} more replicas need addresses, and {state.networks[use.name].subnet} "
                f"has {free} left; ask for fewer, or remove VMs that have stopped"
            )


def way_out_first(state: State, attachments: Iterable[Attachment]) -> tuple[Attachment, ...]:
    return tuple(sorted(attachments, key=lambda attachment: state.networks[attachment.network].internal))


def number_cards(attachments: Iterable[Attachment]) -> tuple[Attachment, ...]:
    return tuple(replace(attachment, card=card) for card, attachment in enumerate(attachments))


def take_addresses(state: State, uses: Iterable[NetworkUse]) -> tuple[Attachment, ...]:
    """Changes the state, so it comes after every other check."""
    found: list[tuple[Network, Attachment]] = []
    for use in uses:
        network = find_network(state, use.name)
        address = next_free_address(network, state.taken_addresses.get(network.name, frozenset()))
        found.append((network, Attachment(network=network.name, address=address, aliases=use.aliases)))
    for network, attachment in found:
        state.networks[network.name] = replace(network, last_address=attachment.address)
    return number_cards(way_out_first(state, (attachment for _, attachment in found)))
