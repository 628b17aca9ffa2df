"""Tells systemd that the agent has started, as sd_notify(3) describes."""

import logging
import os
import socket

log = logging.getLogger(__name__)


def notify_started() -> None:
    """Does nothing unless a service manager asked for it."""
    address = os.environ.pop("NOTIFY_SOCKET", "")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]  # in the abstract namespace
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1)
            manager.sendto(b"READY=1", address)
    except OSError as error:
        log.warning("cannot tell systemd that the agent has started: %s", error)
