"""The user's terminal, while a process in a VM has the use of it."""

import contextlib
import os
import signal
import termios
import tty
from collections.abc import Callable, Iterable, Iterator
from types import FrameType

_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM)


def terminal_size() -> tuple[int, int]:
    """Rows and columns, or zeros if there is no terminal."""
    for descriptor in (1, 0, 2):
        with contextlib.suppress(OSError):
            size = os.get_terminal_size(descriptor)
            return size.lines, size.columns
    return 0, 0


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Leaves alone a signal that is ignored, as under nohup."""
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def _leave(number: int, _frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextlib.contextmanager
def raw_mode() -> Iterator[None]:
    """Keys such as Ctrl-C go to the VM. A signal from elsewhere ends `ign`, by way of the clean-up here."""
    settings = termios.tcgetattr(0)
    with handling(_ENDING_SIGNALS, _leave):
        try:
            tty.setraw(0, termios.TCSANOW)  # the default would discard what was typed ahead
            yield
        finally:
            with contextlib.suppress(termios.error):  # the terminal may be gone
                termios.tcsetattr(0, termios.TCSANOW, settings)
