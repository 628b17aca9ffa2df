"""The newcomer's side of joining."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable

from swarm.api import DEFAULT_JOIN_PORT
from swarm.errors import InvalidInput, Unavailable
from swarm.join.handshake import NEWCOMER_FRAMING, Application, Terms, apply_to_join
from swarm.join.token import Token
from swarm.link import Link
from swarm.roster import Roster

CONNECT_TIMEOUT = 5


def split_address(text: str) -> tuple[str, int]:
    host, colon, port = text.strip().partition(":")
    if not colon:
        port = str(DEFAULT_JOIN_PORT)
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise InvalidInput(f"{text[:80]!r} is not a member's address; write HOST or HOST:PORT, with IPv4")
    return host, int(port)


async def resolve_member(text: str) -> tuple[str, int]:
    host, port = split_address(text)
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            found = await asyncio.get_running_loop().getaddrinfo(host, port, family=socket.AF_INET)
    except (OSError, ValueError):
        raise InvalidInput(f"cannot resolve {host[:80]!r}; check the name, or give an IPv4 address") from None
    return str(found[0][4][0]), port


async def ask_to_join(
    member: tuple[str, int], token: Token, application: Application, meet: Callable[[Terms], Awaitable[None]]
) -> Roster:
    name = f"{member[0]}:{member[1]}"
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            reader, writer = await asyncio.open_connection(*member)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "no answer"
        raise Unavailable(
            f"cannot reach {name} ({cause}); check that it is a member of a swarm, and that the port is open"
        ) from None
    with Link(NEWCOMER_FRAMING, reader, writer, name) as link:
        welcome = await apply_to_join(link, token, application, meet)
    return welcome.roster
