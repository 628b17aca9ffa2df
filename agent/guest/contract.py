"""The boot contract: all that makes a waiting guest into one particular VM."""

import os
import time
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv4Network

import msgspec

from agent.guest.processes import ProcessSpec, process_fields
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


class BootContract(msgspec.Struct, frozen=True):
    """`interfaces` are in the order of the machine's NICs."""

    hostname: str
    process: ProcessSpec
    interfaces: Sequence[Interface] = ()
    nameserver: str | None = None


def _interface_field(interface: Interface) -> Field:
    address = IPv4Interface(interface.address)
    fields: list[Field] = [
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


def _file_fields(contract: BootContract) -> list[Field]:
    addresses = [str(IPv4Interface(interface.address).ip) for interface in contract.interfaces]
    own_hosts = "".join(f"{address}\t{contract.hostname}\n" for address in addresses or ["127.0.1.1"])
    resolver = f"nameserver {contract.nameserver}\noptions ndots:0\n" if contract.nameserver else ""
    files = {
        b"/etc/hostname": f"{contract.hostname}\n",
        b"/etc/hosts": _LOOPBACK_HOSTS + own_hosts,
        b"/etc/resolv.conf": resolver,
    }
    return [
        (Tag.FILE, encode_fields([(Tag.PATH, path), (Tag.DATA, content.encode())]))
        for path, content in files.items()
    ]


def contract_fields(contract: BootContract) -> list[Field]:
    name = contract.hostname
    if not (0 < len(name) <= _MAX_HOSTNAME and name.isascii() and name.isprintable() and " " not in name):
        raise InvalidInput(
            f"the host name {name[:80]!r} is not 1 to {_MAX_HOSTNAME} visible ASCII characters"
        )
    return [
        (Tag.VERSION, CONTRACT_VERSION),
        (Tag.TIME, time.time_ns()),
        (Tag.ENTROPY, os.urandom(64)),
        (Tag.HOSTNAME, name.encode()),
        *map(_interface_field, contract.interfaces),
        *_file_fields(contract),
        *process_fields(contract.process),
    ]
