"""Drawing on a terminal, and hearing its keyboard, while the command waits for input.

There is no second screen and the cursor stays visible, so a command that is killed or suspended
leaves nothing that a shell would not put right.
"""

import contextlib
import os
import select
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from .._model.text import printable

if sys.platform != "win32":
    import termios
    import tty

_HOME, _ERASE_LINE, _ERASE_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_NO_WRAPPING, _WRAPPING = "\x1b[?7l", "\x1b[?7h"
_LOCAL_MODES = 3  # in the list that `termios.tcgetattr` gives


class Quit(Exception):
    """The user pressed q."""


def size() -> os.terminal_size | None:
    """None if the output is not a terminal."""
    return shutil.get_terminal_size() if sys.stdout.isatty() else None


def draw(lines: list[str]) -> None:
    """Replace what the screen shows, in one write so that it does not flicker."""
    # Terminals disagree on the width of a few characters, and that must not shift the rows.
    rows = "".join(f"{_ERASE_LINE}{line}\n" for line in lines)
    sys.stdout.write(_NO_WRAPPING + _HOME + rows + _ERASE_BELOW + _WRAPPING)


def warn(message: str) -> None:
    print(f"concurrent-cms: {printable(message)}", file=sys.stderr)


def show_status(text: str) -> None:
    """Replace the line of standard error that the cursor is on."""
    print(f"\r{_NO_WRAPPING}{_ERASE_LINE}{text}{_WRAPPING}", end="", file=sys.stderr, flush=True)


class Keyboard:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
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
        """None if the key was for another job. Raises `Quit`."""
        if not self._is_ours():
            return None
        key = os.read(self._descriptor, 1)
        if key in (b"q", b"Q", b""):  # the last if the terminal has gone
            raise Quit
        return key.decode("latin-1")

    def close(self) -> None:
        with contextlib.suppress(termios.error):
            if self._modes_before and self._is_ours():
                termios.tcsetattr(self, termios.TCSAFLUSH, self._modes_before)
        os.close(self._descriptor)


@contextlib.contextmanager
def keyboard() -> Iterator[Keyboard | None]:
    """That of the terminal which shows the output, if any, even when the input is a pipe."""
    found = None
    if sys.platform != "win32" and sys.stdout.isatty():
        with contextlib.suppress(OSError):
            found = Keyboard(os.dup(0) if os.isatty(0) else os.open("/dev/tty", os.O_RDONLY))
    with contextlib.closing(found) if found else contextlib.nullcontext():
        yield found


class Refresher:
    """Calls `refresh` on time for as long as its owner waits through it. It needs no thread.

    `hear` is given each key that is pressed, and says whether that calls for a refresh now.
    """

    def __init__(
        self,
        refresh: Callable[[], None],
        interval: float,
        keys: Keyboard | None = None,
        hear: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self._refresh, self._interval, self._keys, self._hear = refresh, interval, keys, hear
        self._due = time.monotonic()

    def wait(self, source: int | None = None) -> None:
        """Return once `source` can be read, so never without one. Raises `Quit`."""
        while True:
            keys = self._keys if self._keys and self._keys.listen() else None
            if time.monotonic() >= self._due:
                self._refresh()
                sys.stdout.flush()
                self._due = time.monotonic() + self._interval
            watched = [one for one in (keys, source) if one is not None]
            ready = _readable(watched, max(0, self._due - time.monotonic()))
            if keys and keys in ready and (key := keys.pressed()) and self._hear(key):
                self._due = time.monotonic()
            if source in ready:
                return


def _readable(watched: list[Keyboard | int], seconds: float) -> list[Keyboard | int]:
    if sys.platform != "win32":
        return select.select(watched, [], [], seconds)[0]
    time.sleep(0 if watched else seconds)  # its `select` takes only sockets
    return watched
