"""Moves this thread, and what it starts, into another network namespace for a while."""

import contextlib
import ctypes
import os
from pathlib import Path

CURRENT = "/proc/thread-self/ns/net"

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(status):
    if status != 0:
        raise OSError(ctypes.get_errno(), "cannot switch network namespaces; these tests need root")


@contextlib.contextmanager
def _coming_back():
    home = os.open(CURRENT, os.O_RDONLY)
    try:
        yield
    finally:
        _checked(_libc.setns(home, _CLONE_NEWNET))
        os.close(home)


@contextlib.contextmanager
def entered(path):
    with _coming_back(), Path(path).open() as target:
        _checked(_libc.setns(target.fileno(), _CLONE_NEWNET))
        yield


@contextlib.contextmanager
def nameless():
    with _coming_back():
        _checked(_libc.unshare(_CLONE_NEWNET))
        yield
