"""The `ignited` command."""

import argparse
import asyncio
import logging
import sys
from importlib.metadata import version
from pathlib import Path

import msgspec

from agent.config import DEFAULT_PATH, load_config
from agent.logs import configure_logging
from swarm.errors import IgniteError

log = logging.getLogger(__name__)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ignited",
        description="Ignite's node agent. Flags override the configuration file.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--version", action="version", version=f"ignited {version('ignite-swarm')}")
    add(
        "-c", "--config", type=Path, metavar="FILE", help=f"TOML file (default: {DEFAULT_PATH}, if it exists)"
    )
    add("--name", help="this node's name (default: the host name)")
    add("--data-dir", metavar="DIR", help="keys, Raft log, images and disks")
    add("--cache-dir", metavar="DIR", help="files that can be rebuilt")
    add("--socket", metavar="PATH", help="the API's Unix socket")
    add("--log-level", metavar="LEVEL", help="debug, info, warning or error")
    add("--advertise-addr", dest="network.advertise_address", metavar="ADDRESS", help="address or interface")
    add("--join-port", dest="network.join_port", type=int, metavar="PORT", help="TCP port for joining")
    add("--wireguard-port", dest="network.wireguard_port", type=int, metavar="PORT", help="UDP port")
    add("--kernel", dest="vm.kernel", metavar="FILE", help="the guests' kernel")
    add("--accelerator", dest="vm.accelerator", metavar="NAME", help="auto, kvm or tcg")
    action = parser.add_mutually_exclusive_group()
    action.add_argument(
        "--check", action="store_true", help="print what `ign doctor` shows, as JSON, and exit"
    )
    action.add_argument("--validate", action="store_true", help="only check the configuration, and exit")
    action.add_argument(
        "--fetch-kernel",
        action="store_true",
        help="unpack the distribution's guest kernel with apt, and exit",
    )
    return parser


def _run(flags: dict[str, object]) -> None:
    path, check, fetch = flags.pop("config"), flags.pop("check"), flags.pop("fetch_kernel")
    assert path is None or isinstance(path, Path)
    only_validate = flags.pop("validate")
    config = load_config(path, flags)
    if only_validate:
        return
    configure_logging(config.log_level)
    # Imported here, so that --help and a mistake in the configuration are answered at once.
    if fetch:
        from agent.guest import fetch_kernel

        print(asyncio.run(fetch_kernel()))
    elif check:
        from agent.doctor import examine_host

        print(msgspec.json.encode(asyncio.run(examine_host(config))).decode())
    else:
        from agent.daemon import serve

        asyncio.run(serve(config))


def main() -> None:
    configure_logging("info")
    try:
        _run(vars(_parser().parse_args()))
    except (IgniteError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
