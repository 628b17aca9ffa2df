"""A program that kills one singleton's QEMU when its lease runs out, whatever has become of the agent.

Arguments: QEMU's pid, a pidfd for it, and a FIFO on which the agent writes deadlines. It uses the
standard library alone, so that it stays small and an upgrade cannot change it while it runs.
"""

import fcntl
import os
import select
import signal
import struct
import sys
import time

DEADLINE = struct.Struct("d")  # on CLOCK_BOOTTIME, which also counts while the machine is suspended
_LONGEST_SLEEP = 0.2


def _user_of(pid: int) -> int:
    with open(f"/proc/{pid}/status", "rb") as status:  # noqa: PTH123
        return int(status.read().partition(b"\nUid:")[2].split()[0])


def _die_together_with(pid: int) -> None:
    """When one end of a pipe closes, the kernel signals the other's owner. So any death takes QEMU along."""
    # It sends the signal with the rights that this process has now, and counts no capability among them.
    os.seteuid(_user_of(pid))
    for end in os.pipe():
        fcntl.fcntl(end, fcntl.F_SETOWN, pid)
        fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    pid, qemu, deadlines = map(int, sys.argv[1:])
    _die_together_with(pid)
    deadline = 0.0
    while True:
        left = deadline - time.clock_gettime(time.CLOCK_BOOTTIME)
        readable = select.select([qemu, deadlines], [], [], max(0, min(left, _LONGEST_SLEEP)))[0]
        if qemu in readable or (left <= 0 and not readable):
            return
        if readable:
            deadline = max(deadline, *DEADLINE.unpack(os.read(deadlines, DEADLINE.size)))


if __name__ == "__main__":
    main()
