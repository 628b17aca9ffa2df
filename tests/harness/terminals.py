"""Runs a program on a real pseudo-terminal, as a user at a keyboard would."""

import contextlib
import os
import select
import subprocess
import termios

PATIENCE = 90


class Terminal:
    def __init__(self, master, slave, process, settings):
        self.process = process
        self.screen = b""
        self._master, self._slave, self._settings = master, slave, settings

    @property
    def is_as_it_was(self):
        return termios.tcgetattr(self._slave) == self._settings

    def type(self, keys):
        os.write(self._master, keys)

    def resize(self, rows, columns):
        termios.tcsetwinsize(self._master, (rows, columns))

    def expect(self, text):
        """Waits for the text, and forgets the screen up to its end."""
        while text not in self.screen:
            assert select.select([self._master], [], [], PATIENCE)[0], f"no {text!r} in {self.screen!r}"
            self.screen += os.read(self._master, 65536)
        self.screen = self.screen.partition(text)[2]

    def wait(self):
        return self.process.wait(PATIENCE)


@contextlib.contextmanager
def on_terminal(command, environment, size=(31, 101)):
    master, slave = os.openpty()
    try:
        termios.tcsetwinsize(master, size)
        settings = termios.tcgetattr(slave)
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), slave)
        with subprocess.Popen(["setsid", "--ctty", *command], env=environment, **streams) as process:
            try:
                yield Terminal(master, slave, process, settings)
            finally:
                process.kill()
    finally:
        os.close(master)
        os.close(slave)
