"""A POSIX terminal for the command to run on. tests/windows has a console."""

import functools
import os
import select
import sys

from .running import started

if sys.platform != "win32":
    import fcntl
    import pty
    import termios


class Terminal:
    """`device` is the command's end."""

    def __init__(self, columns, rows):
        self._screen, self.device = pty.openpty()
        self._unread = b""
        self.resize(columns, rows)

    def resize(self, columns, rows):
        termios.tcsetwinsize(self.device, (rows, columns))

    def modes(self):
        return termios.tcgetattr(self.device)

    def set_modes(self, modes):
        termios.tcsetattr(self.device, termios.TCSANOW, modes)

    def start(self, *arguments, **options):
        streams = {"stdout": self.device, "stderr": self.device}
        take_control = functools.partial(fcntl.ioctl, self.device, termios.TIOCSCTTY, 0)
        return started(*arguments, prepare=take_control, **streams | options)

    def press(self, keys):
        os.write(self._screen, keys.encode())

    def read_through(self, text):
        while text.encode() not in self._unread:
            self._unread += os.read(self._screen, 65536)
        before, _, self._unread = self._unread.partition(text.encode())
        return before.decode() + text

    def frame_that(self, holds):
        """The rows of the next whole screen of which it holds."""
        while True:
            self.read_through("\x1b[H")
            rows = self.read_through("\x1b[J").replace("\x1b[K", "").split("\r\n")[:-1]
            if holds(rows):
                return rows

    def frame_with(self, text):
        return self.frame_that(lambda rows: any(text in row for row in rows))

    def wait_for(self, process):
        """Its exit status. A terminal that nobody reads fills up, and would keep it from ending."""
        while process.poll() is None:
            if select.select([self._screen], [], [], 0.01)[0]:
                self._unread += os.read(self._screen, 65536)
        return process.returncode

    def close(self):
        os.close(self._screen)
        os.close(self.device)
