"""The agent's configuration: a TOML file, overridden by flags."""

import socket
import tomllib
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from swarm.api import DEFAULT_JOIN_PORT, DEFAULT_SOCKET
from swarm.errors import InvalidInput
from swarm.references import normalize_registry
from swarm.signing import parse_public_key
from swarm.text import decode_text
from swarm.validation import check_name

DEFAULT_PATH = Path("/etc/ignite/ignited.toml")
MAX_FILE_BYTES = 1 << 20

_NOT_UNICAST = ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255/32")
_PortNumber = Annotated[int, msgspec.Meta(ge=1, le=65535)]


class _Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class NetworkConfig(_Section, frozen=True, kw_only=True):
    advertise_address: str = ""
    join_port: _PortNumber = DEFAULT_JOIN_PORT
    wireguard_port: _PortNumber = 51820
    subnet: str = "10.213.0.0/16"
    node_subnet: str = "10.212.0.0/16"
    resolvers: tuple[str, ...] | None = None


class VmConfig(_Section, frozen=True, kw_only=True):
    kernel: Path | None = None
    kernel_modules: Path | None = None
    accelerator: Literal["auto", "kvm", "tcg"] = "auto"
    hidden_cpu_features: tuple[str, ...] = ()
    total_memory_mib: Annotated[int, msgspec.Meta(ge=0, le=1 << 40)] | None = None


class SwarmConfig(_Section, frozen=True, kw_only=True):
    node_timeout: Annotated[float, msgspec.Meta(ge=3, le=3600)] = 4.0


class MetricsConfig(_Section, frozen=True, kw_only=True):
    listen: str = ""  # ADDRESS:PORT

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        try:
            if 0 < int(port) < 1 << 16:
                return str(IPv4Address(host)), int(port)
        except ValueError:
            pass
        raise InvalidInput(
            f"metrics.listen = {self.listen[:80]!r} is not ADDRESS:PORT, such as 127.0.0.1:9477"
        )


class SecurityConfig(_Section, frozen=True, kw_only=True):
    require_signed_images: bool = False
    trusted_keys: tuple[str, ...] = ()


class RegistryConfig(_Section, frozen=True, kw_only=True):
    ca_file: Path | None = None
    plain_http: bool = False


class Config(_Section, frozen=True, kw_only=True):
    name: str = msgspec.field(default_factory=socket.gethostname)
    data_dir: Path = Path("/var/lib/ignite")
    cache_dir: Path = Path("/var/cache/ignite")
    socket: Path = Path(DEFAULT_SOCKET)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    network: NetworkConfig = NetworkConfig()
    vm: VmConfig = VmConfig()
    swarm: SwarmConfig = SwarmConfig()
    metrics: MetricsConfig = MetricsConfig()
    security: SecurityConfig = SecurityConfig()
    registries: dict[str, RegistryConfig] = {}

    def __hash__(self) -> int:
        """Caches take it as a key, and a dictionary among the fields has no hash."""
        return hash((self.name, self.data_dir))


def _to_path(kind: type, value: Any) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise TypeError("Expected a path")
    return Path(value).absolute()


def _subnet(key: str, text: str) -> IPv4Network:
    try:
        subnet = IPv4Network(text)
    except ValueError:
        raise InvalidInput(f"{key} = {text!r} is not an IPv4 subnet; write one like 10.213.0.0/16") from None
    if not 8 <= subnet.prefixlen <= 28:
        raise InvalidInput(f"{key} = {text!r} needs a prefix length between 8 and 28")
    if any(subnet.overlaps(IPv4Network(special)) for special in _NOT_UNICAST):
        raise InvalidInput(f"{key} = {text!r} cannot be given to machines; write one like 10.213.0.0/16")
    return subnet


def _check(config: Config) -> None:
    check_name("node", config.name)
    network = config.network
    if _subnet("network.subnet", network.subnet).overlaps(
        _subnet("network.node_subnet", network.node_subnet)
    ):
        raise InvalidInput("network.subnet and network.node_subnet overlap; change one")
    for resolver in network.resolvers or ():
        try:
            IPv4Address(resolver)
        except ValueError:
            raise InvalidInput(
                f"network.resolvers holds {resolver!r}, which is not an IPv4 address"
            ) from None
    if config.metrics.listen:
        _ = config.metrics.address
    for number, key in enumerate(config.security.trusted_keys, 1):
        try:
            parse_public_key(key)
        except InvalidInput as error:
            raise InvalidInput(f"entry {number} of security.trusted_keys: {error}") from None
    if config.security.require_signed_images and not config.security.trusted_keys:
        raise InvalidInput("security.require_signed_images lets no image in without trusted_keys; add a key")
    for registry in config.registries:
        try:
            normalize_registry(registry)
        except InvalidInput as error:
            raise InvalidInput(f"registries holds {registry[:100]!r}: {error}") from None


def parse_config(content: bytes, flags: Mapping[str, object]) -> Config:
    """`flags` maps keys such as "network.join_port" to values; None means that the flag was not given."""
    try:
        table = tomllib.loads(decode_text(content))
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"not valid TOML: {error}") from None
    for key, value in flags.items():
        section, _, name = key.rpartition(".")
        target = table.setdefault(section, {}) if section else table
        if value is not None and isinstance(target, dict):
            target[name] = value
    try:
        config = msgspec.convert(table, Config, dec_hook=_to_path)
    except msgspec.ValidationError as error:
        problem = str(error).replace("`$.", "`").replace("Object contains unknown field", "unknown key")
        raise InvalidInput(f"{' '.join(problem.split())}; docs/configuration.md lists the keys") from None
    _check(config)
    return config


def load_config(path: Path | None, flags: Mapping[str, object]) -> Config:
    """Only the default file may be missing."""
    if path is None and not DEFAULT_PATH.exists():
        return parse_config(b"", flags)
    path = path or DEFAULT_PATH
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}; check --config") from None
    if len(content) > MAX_FILE_BYTES:
        raise InvalidInput(f"{path} is larger than 1 MiB; check --config")
    try:
        parse_config(content, {"name": "any"})
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
    return parse_config(content, flags)
