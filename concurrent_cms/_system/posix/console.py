"""The command's arguments, input, output and keyboard."""

import contextlib
import io
import os
import select
import sys
import termios
import tty
from typing import Any

assert sys.platform != "win32"

_LOCAL_MODES = 3  # in the list that `termios.tcgetattr` gives


def prepare_output() -> None:
    """The locale has chosen the encoding, and a terminal always follows escape sequences."""


def expand_wildcards(paths: list[str]) -> list[str]:
    """The shell has done that."""
    return paths


def is_closed_pipe(error: BaseException) -> bool:
    return isinstance(error, BrokenPipeError)


class Input:
    """A file or a pipe, by its path or descriptor. Call `read` only once `wait` has named it."""

    def __init__(self, source: str | int, piece_size: int) -> None:
        self._file, self._piece_size = io.FileIO(source, closefd=source != 0), piece_size

    def fileno(self) -> int:
        return self._file.fileno()

    def read(self) -> bytes:
        return os.read(self.fileno(), self._piece_size)

    def close(self) -> None:
        self._file.close()


class Keyboard:
    """That of the terminal, even when the input is a pipe. Raises `OSError` if there is none."""

    def __init__(self) -> None:
        self._descriptor = os.dup(0) if os.isatty(0) else os.open("/dev/tty", os.O_RDONLY)
        self._modes_before: list[Any] | None = None

    def fileno(self) -> int:
        return self._descriptor

    def _is_ours(self) -> bool:
        """A job in the background would be stopped for touching it."""
        try:
            return os.tcgetpgrp(self._descriptor) == os.getpgrp()
        except OSError:  # it does not control this process, so there are no jobs
            return True

    def listen(self) -> bool:
        """Have keys arrive without Enter. A shell undoes that whenever it suspends the command."""
        if not self._is_ours():
            return False
        modes = termios.tcgetattr(self)
        if modes[_LOCAL_MODES] & termios.ICANON:
            self._modes_before = modes
            tty.setcbreak(self._descriptor, termios.TCSANOW)
        return True

    def pressed(self) -> str | None:
        """None if the key was not for this command, and empty if the terminal has gone."""
        return os.read(self._descriptor, 1).decode("latin-1") if self._is_ours() else None

    def close(self) -> None:
        with contextlib.suppress(termios.error):
            if self._modes_before and self._is_ours():
                termios.tcsetattr(self, termios.TCSAFLUSH, self._modes_before)
        os.close(self._descriptor)


def wait(keys: Keyboard | None, source: Input | None, seconds: float) -> list[Keyboard | Input]:
    """Those that can be read, as soon as one can."""
    return select.select([one for one in (keys, source) if one], [], [], seconds)[0]
