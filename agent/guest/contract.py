"""The boot contract: all that makes a waiting guest into one particular VM."""

import os
import time
import uuid
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import PurePosixPath
from typing import Literal

import msgspec

from agent.guest.processes import ProcessSpec, c_string, process_fields
from agent.guest.wire import Field, Tag, encode_fields
from swarm.errors import InvalidInput

CONTRACT_VERSION = 1

_MAX_HOSTNAME = 64
_LOOPBACK_HOSTS = "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n"


class Interface(msgspec.Struct, frozen=True):
    """`address` carries its prefix length. `on_link` lists further networks that need no gateway."""

    mac: str
    address: str
    mtu: int
    gateway: str | None = None
    on_link: Sequence[str] = ()
    card: int | None = None  # by default, its place in the list


class GuestMount(msgspec.Struct, frozen=True):
    """`source` is a disk's serial, a share's tag, or the name of a `HeldFile`."""

    type: Literal["volume", "bind", "tmpfs", "anonymous", "file"]
    target: str
    source: str = ""
    read_only: bool = False
    seed: bool = False
    size_mib: int = 0
    mode: int = 0o1777  # of a tmpfs


class HeldFile(msgspec.Struct, frozen=True):
    """It is sent ahead of the contract, and exists only in the guest's memory."""

    name: str
    content: bytes
    uid: int
    gid: int
    mode: int


class BootContract(msgspec.Struct, frozen=True):
    """The first interface has the default route. With no `process`, the guest only mounts its files."""

    hostname: str
    process: ProcessSpec | None
    interfaces: Sequence[Interface] = ()
    nameserver: str | None = None
    mounts: Sequence[GuestMount] = ()


def _interface_field(place: int, interface: Interface) -> Field:
    address = IPv4Interface(interface.address)
    fields: list[Field] = [
        (Tag.CARD, place if interface.card is None else interface.card),
        (Tag.MAC, bytes.fromhex(interface.mac.replace(":", ""))),
        (Tag.MTU, interface.mtu),
        (Tag.ADDRESS, int(address.ip)),
        (Tag.NETMASK, int(address.netmask)),
    ]
    for network in map(IPv4Network, interface.on_link):
        route = [(Tag.ADDRESS, int(network.network_address)), (Tag.NETMASK, int(network.netmask))]
        fields.append((Tag.ON_LINK, encode_fields(route)))
    if interface.gateway:
        fields.append((Tag.GATEWAY, int(IPv4Address(interface.gateway))))
    return Tag.INTERFACE, encode_fields(fields)


def _mount_field(mount: GuestMount) -> Field:
    fields: list[Field] = [
        (Tag.TYPE, mount.type.encode()),
        (Tag.PATH, c_string("a mount's target", mount.target)),
        (Tag.SOURCE, mount.source.encode()),
        (Tag.READ_ONLY, mount.read_only),
        (Tag.SEED, mount.seed),
        (Tag.SIZE, mount.size_mib),
        (Tag.MODE, mount.mode),
    ]
    return Tag.MOUNT, encode_fields(fields)


def _file_field(path: str, content: str) -> Field:
    return Tag.FILE, encode_fields([(Tag.PATH, path.encode()), (Tag.DATA, content.encode())])


def _network_fields(contract: BootContract, mounted: Sequence[GuestMount], *, named: bool) -> list[Field]:
    addresses = [str(IPv4Interface(interface.address).ip) for interface in contract.interfaces]
    own_hosts = "".join(f"{address}\t{contract.hostname}\n" for address in addresses or ["127.0.1.1"])
    resolver = f"nameserver {contract.nameserver}\noptions ndots:0\n" if contract.nameserver else ""
    files = {"/etc/hosts": _LOOPBACK_HOSTS + own_hosts, "/etc/resolv.conf": resolver}
    if named:
        files["/etc/hostname"] = f"{contract.hostname}\n"
    return [
        *(_interface_field(*numbered) for numbered in enumerate(contract.interfaces)),
        *(
            _file_field(path, content)
            for path, content in files.items()
            if not any(PurePosixPath(path).is_relative_to(mount.target) for mount in mounted)
        ),
    ]


def rewiring_fields(contract: BootContract) -> list[Field]:
    """For a guest that has its contract. A file that the user has mounted over is not ours to change."""
    return _network_fields(contract, contract.mounts, named=False)


def _fresh_fields() -> list[Field]:
    return [(Tag.TIME, time.time_ns()), (Tag.ENTROPY, os.urandom(64))]


def renewal_fields(contract: BootContract, is_another_vm: bool) -> list[Field]:
    """For a guest that was restored."""
    identity: list[Field] = [
        (Tag.HOSTNAME, contract.hostname.encode()),
        (Tag.BOOT_ID, str(uuid.uuid4()).encode() + b"\n"),
    ]
    network = _network_fields(contract, contract.mounts, named=is_another_vm)
    return [*_fresh_fields(), *(identity if is_another_vm else ()), *network]


def held_file_fields(file: HeldFile) -> list[Field]:
    fields: list[Field] = [
        (Tag.SOURCE, file.name.encode()),
        (Tag.DATA, file.content),
        (Tag.OWNER, file.uid),
        (Tag.GROUP, file.gid),
        (Tag.MODE, file.mode),
    ]
    return [(Tag.FILE, encode_fields(fields))]


def contract_fields(contract: BootContract) -> list[Field]:
    name = contract.hostname
    if not (0 < len(name) <= _MAX_HOSTNAME and name.isascii() and name.isprintable() and " " not in name):
        raise InvalidInput(
            f"the host name {name[:80]!r} is not 1 to {_MAX_HOSTNAME} visible ASCII characters"
        )
    parents_first = sorted(contract.mounts, key=lambda mount: len(PurePosixPath(mount.target).parts))
    return [
        (Tag.VERSION, CONTRACT_VERSION),
        *_fresh_fields(),
        (Tag.HOSTNAME, name.encode()),
        *_network_fields(contract, mounted=(), named=True),
        *map(_mount_field, parents_first),
        *(process_fields(contract.process) if contract.process else [(Tag.IDLE, 1)]),
    ]
