"""What the time machine has a guest's init do."""

import asyncio
import contextlib
import secrets

from agent.guest import Exit, Guest
from agent.guest.helpers import Helper, Job
from agent.guest.wire import printable
from swarm.errors import Conflict, HostError

FLUSH_TIMEOUT = 60
_STDOUT = 1
_MAX_COMPLAINT = 600


async def run_helper(guest: Guest, job: Job, most_bytes: int) -> bytes:
    """Its output. The caller limits the time."""
    process_id, output, complaint = secrets.randbits(62) + 1, bytearray(), b""
    await guest.start_exec(process_id, Helper(job))
    async with contextlib.aclosing(guest.output(process_id, 0)) as batches:
        async for batch in batches:
            for item in batch:
                if isinstance(item, Exit):
                    if item.code:
                        raise Conflict(printable(complaint.strip()) or "the guest ran out of memory")
                elif item.stream == _STDOUT:
                    output += item.data
                else:
                    complaint = (complaint + item.data)[:_MAX_COMPLAINT]
            if len(output) > most_bytes:
                raise HostError(f"the guest's answer exceeds {most_bytes} bytes")
            guest.acknowledge(process_id, batch[-1].end)
    await guest.release(process_id)
    return bytes(output)


async def flush_files(guest: Guest) -> None:
    """So that the disks alone have what was written. An older init cannot, and a hung guest does not."""
    with contextlib.suppress(Conflict, TimeoutError):
        async with asyncio.timeout(FLUSH_TIMEOUT):
            await run_helper(guest, Job.SYNC, 0)
