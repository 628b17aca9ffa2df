"""The singleton's watchdog, with `sleep` in QEMU's place."""

import os
import select
import signal
import subprocess
import sys
import time

import pytest

from agent.vms import watchdog

PATIENCE = 30


def now():
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Guarded:
    def __init__(self, directory):
        os.mkfifo(directory / "lease")
        self._fifo = os.open(directory / "lease", os.O_RDWR)
        self.victim = subprocess.Popen(["sleep", "600"])
        self.watchdog = None

    def renew(self, seconds):
        deadline = now() + seconds
        os.write(self._fifo, watchdog.DEADLINE.pack(deadline))
        return deadline

    def start(self):
        """Returns once the watchdog has read what was written, which it does only when it is armed."""
        handle = os.pidfd_open(self.victim.pid)
        arguments = map(str, (self.victim.pid, handle, self._fifo))
        self.watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__, *arguments], pass_fds=(handle, self._fifo)
        )
        os.close(handle)
        give_up_at = now() + PATIENCE
        while select.select([self._fifo], [], [], 0)[0]:
            assert now() < give_up_at
            time.sleep(0.005)

    def close(self):
        for process in filter(None, (self.victim, self.watchdog)):
            process.kill()
            process.wait()
        os.close(self._fifo)


@pytest.fixture
def guarded(tmp_path):
    guarded = Guarded(tmp_path)
    yield guarded
    guarded.close()


@pytest.mark.parametrize("seconds", [-1, 0.3])
def test_the_process_is_killed_when_the_lease_runs_out_and_not_before(guarded, seconds):
    deadline = guarded.renew(seconds)
    guarded.start()
    assert guarded.victim.wait(PATIENCE) == -signal.SIGKILL
    assert now() >= deadline


def test_a_renewal_keeps_it_alive_and_an_older_deadline_does_not_undo_that(guarded):
    guarded.renew(600)
    guarded.start()
    guarded.renew(-1)
    with pytest.raises(subprocess.TimeoutExpired):
        guarded.victim.wait(0.5)


def test_the_latest_renewal_sets_the_end(guarded):
    guarded.renew(0.1)
    deadline = guarded.renew(0.6)
    guarded.start()
    assert guarded.victim.wait(PATIENCE) == -signal.SIGKILL
    assert now() >= deadline


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_killing_the_watchdog_kills_the_process_even_if_that_is_frozen(guarded, number):
    guarded.renew(600)
    guarded.start()
    guarded.victim.send_signal(signal.SIGSTOP)
    guarded.watchdog.send_signal(number)
    assert guarded.victim.wait(PATIENCE) == -signal.SIGKILL


def test_the_watchdog_ends_with_the_process(guarded):
    guarded.renew(600)
    guarded.start()
    guarded.victim.terminate()
    assert guarded.watchdog.wait(PATIENCE) == 0
