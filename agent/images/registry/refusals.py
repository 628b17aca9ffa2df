"""A registry's refusal, as one line."""

import contextlib

import aiohttp
import msgspec

from agent.images.registry.transport import read_whole
from swarm.errors import IgniteError, InvalidInput, NotFound, Unavailable
from swarm.text import shown

_MAX_BYTES = 1 << 16


class _Complaint(msgspec.Struct):
    message: str = ""


class _Complaints(msgspec.Struct):
    errors: list[_Complaint]


async def refusal(response: aiohttp.ClientResponse, registry: str, subject: str) -> IgniteError:
    words = ""
    with contextlib.suppress(IgniteError, msgspec.DecodeError, UnicodeError, RecursionError, IndexError):
        complaints = msgspec.json.decode(await read_whole(response, _MAX_BYTES), type=_Complaints)
        words = f": {shown(complaints.errors[0].message)}"
    reason = f" ({response.status}{words})"
    if response.status in (401, 403):
        return InvalidInput(
            f"{registry} denies access to {subject}{reason}; check the name, and your `ign login {registry}`"
        )
    if response.status == 404:
        return NotFound(f"{registry} does not have {subject}; check the name")
    if response.status == 429:
        return Unavailable(f"{registry} limits the rate of requests{reason}; log in, or try again later")
    if response.status >= 500:
        return Unavailable(f"{registry} is failing{reason}; try again later")
    return InvalidInput(f"{registry} refuses the request for {subject}{reason}; ask its operator why")
