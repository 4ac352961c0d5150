"""The command-line tool's access to its arguments, input, output and keyboard on POSIX."""

import contextlib
import io
import os
import select
import sys
import termios
import tty
from typing import Any

assert sys.platform != "win32"

_LOCAL_MODES = 3  # the index of `lflag` in the list from `termios.tcgetattr`


def prepare_output() -> None:
    """Set up output for Unicode and escape sequences. On POSIX the locale and terminal do that."""


def expand_wildcards(paths: list[str]) -> list[str]:
    """Expand `*` and `?` in paths. On POSIX the shell has already done so."""
    return paths


def is_closed_pipe(error: BaseException) -> bool:
    return isinstance(error, BrokenPipeError)


class Input:
    """A file or a pipe, by path or descriptor. Call `read` only after `wait` has returned it."""

    def __init__(self, source: str | int, piece_size: int) -> None:
        self._file, self._piece_size = io.FileIO(source, closefd=source != 0), piece_size

    def fileno(self) -> int:
        return self._file.fileno()

    def read(self) -> bytes:
        return os.read(self.fileno(), self._piece_size)

    def close(self) -> None:
        self._file.close()


class Keyboard:
    """The terminal's keyboard, even when stdin is a pipe. Raises `OSError` with no terminal."""

    def __init__(self) -> None:
        self._descriptor = os.dup(0) if os.isatty(0) else os.open("/dev/tty", os.O_RDONLY)
        self._modes_before: list[Any] | None = None

    def fileno(self) -> int:
        return self._descriptor

    def _is_foreground(self) -> bool:
        """Return False in a background job, which would be stopped for using the terminal."""
        try:
            return os.tcgetpgrp(self._descriptor) == os.getpgrp()
        except OSError:  # not this process's controlling terminal, so there is no job control
            return True

    def listen(self) -> bool:
        """Make key presses arrive without Enter. Return False in a background job.

        Call this before each wait, since a shell resets the mode whenever it suspends the command.
        """
        if not self._is_foreground():
            return False
        modes = termios.tcgetattr(self)
        if modes[_LOCAL_MODES] & termios.ICANON:
            self._modes_before = modes
            tty.setcbreak(self._descriptor, termios.TCSANOW)
        return True

    def pressed(self) -> str | None:
        """Read a key. Return None if it is not for this command, or "" if the terminal has gone."""
        return os.read(self._descriptor, 1).decode("latin-1") if self._is_foreground() else None

    def close(self) -> None:
        with contextlib.suppress(termios.error):
            if self._modes_before and self._is_foreground():
                termios.tcsetattr(self, termios.TCSAFLUSH, self._modes_before)
        os.close(self._descriptor)


def wait(keys: Keyboard | None, source: Input | None, seconds: float) -> list[Keyboard | Input]:
    """Wait at most `seconds` for `keys` or `source` to be readable, and return those that are."""
    return select.select([one for one in (keys, source) if one], [], [], seconds)[0]
