"""Drawing on a terminal, and hearing its keyboard, while the command waits for input.

There is no second screen and the cursor stays visible, so a command that is killed or suspended
leaves nothing that a shell would not put right.
"""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator

from .._model.text import printable
from .._system.for_the_command import console

_HOME, _ERASE_LINE, _ERASE_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_NO_WRAPPING, _WRAPPING = "\x1b[?7l", "\x1b[?7h"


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


@contextlib.contextmanager
def keyboard() -> Iterator[console.Keyboard | None]:
    """That of the terminal which shows the output, if any."""
    found = None
    if sys.stdout.isatty():
        with contextlib.suppress(OSError):
            found = console.Keyboard()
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
        keys: console.Keyboard | None = None,
        hear: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self._refresh, self._interval, self._keys, self._hear = refresh, interval, keys, hear
        self._due = time.monotonic()

    def wait(self, source: console.Input | None = None) -> None:
        """Return once `source` can be read, so never without one. Raises `Quit`."""
        while True:
            keys = self._keys if self._keys and self._keys.listen() else None
            if time.monotonic() >= self._due:
                self._refresh()
                sys.stdout.flush()
                self._due = time.monotonic() + self._interval
            ready = console.wait(keys, source, max(0, self._due - time.monotonic()))
            key = keys.pressed() if keys and keys in ready else None
            if key in ("q", "Q", ""):  # the last if the terminal has gone
                raise Quit
            if key and self._hear(key):
                self._due = time.monotonic()
            if source in ready:
                return
