"""The command as a process of its own, on pipes or on a terminal, and its report."""

import contextlib
import fcntl
import os
import pty
import select
import signal
import subprocess
import sys
import termios

from ..support import ROOT

COMMAND = [sys.executable, "-m", "concurrent_cms"]


def counts(report):
    return {record["key"]: record["count"] for record in report["top"]}


@contextlib.contextmanager
def started(*arguments, encoding="utf-8", controlled_by=None, **streams):
    def prepare():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a test run in the background ignores it
        if controlled_by is not None:
            fcntl.ioctl(controlled_by, termios.TIOCSCTTY, 0)

    environment = {**os.environ, "PYTHONIOENCODING": encoding, "COLUMNS": "", "LINES": ""}
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams,
        bufsize=0,
        cwd=ROOT,
        env=environment,
        start_new_session=True,
        preexec_fn=prepare,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    """`device` is the command's end."""

    def __init__(self, columns, rows):
        self._screen, self.device = pty.openpty()
        self._unread = b""
        self.resize(columns, rows)

    def resize(self, columns, rows):
        termios.tcsetwinsize(self.device, (rows, columns))

    def start(self, *arguments, **options):
        streams = {"stdout": self.device, "stderr": self.device}
        return started(*arguments, controlled_by=self.device, **streams | options)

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
