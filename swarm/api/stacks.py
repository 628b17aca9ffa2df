"""Stacks: services, and what they need, deployed and removed as one."""

from typing import Any

import msgspec

from swarm.api import Request
from swarm.api.files import FileRequest
from swarm.api.networks import NetworkRequest
from swarm.api.services import ServiceRequest
from swarm.api.volumes import VolumeRequest

MAX_PARTS = 500  # of each kind


class StackRequest(Request, frozen=True, kw_only=True):
    """Names are whole, as in shop_web. What is referred to and not listed must exist already."""

    name: str
    services: tuple[ServiceRequest, ...] = ()
    networks: tuple[NetworkRequest, ...] = ()
    volumes: tuple[VolumeRequest, ...] = ()
    secrets: tuple[FileRequest, ...] = ()
    configs: tuple[FileRequest, ...] = ()
    prune: bool = False  # removes the stack's services that are not listed
    spared: tuple[str, ...] = ()  # services that `prune` leaves, although they are not listed
    restarted: tuple[str, ...] = ()  # services whose replicas are replaced even if nothing differs
    dry_run: bool = False  # works before the images are there


class FieldChange(msgspec.Struct, frozen=True, kw_only=True):
    field: str  # such as env, or policy.update.order
    old: Any
    new: Any


class StackChange(msgspec.Struct, frozen=True, kw_only=True):
    kind: str  # service, network, volume, secret or config
    name: str
    action: str  # create, update, restart or remove; or keep, for what is in use and cannot be removed
    fields: tuple[FieldChange, ...] = ()


class StackView(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    services: tuple[str, ...]
    networks: tuple[str, ...]
    volumes: tuple[str, ...]
    secrets: tuple[str, ...]
    configs: tuple[str, ...]
