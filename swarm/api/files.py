"""Secrets and configs, under /secrets and /configs."""

import msgspec

from swarm.api import Request


class FileRequest(Request, frozen=True, kw_only=True):
    name: str
    data: bytes  # base64 in JSON
    labels: dict[str, str] = {}


class FileView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    name: str
    created: str
    labels: dict[str, str]
    used_by: tuple[str, ...]  # services and standalone VMs
    data: bytes | None = None  # only of a config, and not in listings
