"""Draws on a terminal, and reads its keyboard, while the command waits for input.

The alternate screen is not used and the cursor stays visible, so a command that is killed or
suspended leaves nothing that a shell would not put right.
"""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator

from .._model.text import printable
from .._system.cli import console

_HOME, _ERASE_LINE, _ERASE_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_NO_WRAPPING, _WRAPPING = "\x1b[?7l", "\x1b[?7h"


class Quit(Exception):
    """The user pressed q."""


def size() -> os.terminal_size | None:
    """None if the output is not a terminal."""
    return shutil.get_terminal_size() if sys.stdout.isatty() else None


def draw(lines: list[str]) -> None:
    """Replace what the screen shows, in one write so that it does not flicker."""
    # Terminals disagree on the width of a few characters, so wrapping is off or rows could shift.
    rows = "".join(f"{_ERASE_LINE}{line}\n" for line in lines)
    sys.stdout.write(_NO_WRAPPING + _HOME + rows + _ERASE_BELOW + _WRAPPING)


def warn(message: str) -> None:
    print(f"concurrent-cms: {printable(message)}", file=sys.stderr)


def show_status(text: str) -> None:
    """Replace the line of standard error that the cursor is on."""
    print(f"\r{_NO_WRAPPING}{_ERASE_LINE}{text}{_WRAPPING}", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def keyboard() -> Iterator[console.Keyboard | None]:
    """The keyboard of the terminal that shows the output, or None if there is none."""
    found = None
    if sys.stdout.isatty():
        with contextlib.suppress(OSError):
            found = console.Keyboard()
    with contextlib.closing(found) if found else contextlib.nullcontext():
        yield found


class Refresher:
    """Calls `refresh` every `interval` seconds from within `wait`, and so needs no thread.

    `on_key` is given each key that is pressed, and returns whether to refresh at once.
    """

    def __init__(
        self,
        refresh: Callable[[], None],
        interval: float,
        keys: console.Keyboard | None = None,
        on_key: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self._refresh, self._interval, self._keys, self._on_key = refresh, interval, keys, on_key
        self._due = time.monotonic()

    def wait(self, source: console.Input | None = None) -> None:
        """Return once `source` can be read, or never if it is None. Raises `Quit` on q."""
        while True:
            keys = self._keys if self._keys and self._keys.listen() else None
            if time.monotonic() >= self._due:
                self._refresh()
                sys.stdout.flush()
                self._due = time.monotonic() + self._interval
            ready = console.wait(keys, source, max(0, self._due - time.monotonic()))
            key = keys.pressed() if keys and keys in ready else None
            if key in ("q", "Q", ""):  # "" means that the terminal has gone
                raise Quit
            if key and self._on_key(key):
                self._due = time.monotonic()
            if source in ready:
                return
