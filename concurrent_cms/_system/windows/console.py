"""The command-line tool's access to its arguments, input, output and keyboard on Windows.

Windows cannot wait on a pipe and a keyboard together, and Ctrl-C does not interrupt a read. So a
thread reads each pipe, while the command polls that thread and the keyboard.
"""

import errno
import glob
import io
import msvcrt
import os
import stat
import sys
import threading
import time
from ctypes import wintypes
from queue import SimpleQueue

from . import kernel32

assert sys.platform == "win32"

_FOLLOWS_ESCAPE_SEQUENCES = 4  # the console mode ENABLE_VIRTUAL_TERMINAL_PROCESSING
_POLL_SECONDS, _CANCEL_ATTEMPTS = 0.02, 25


def prepare_output() -> None:
    """Enable escape sequences on a console, and use UTF-8 for a pipe or a file.

    Those two would otherwise get the system's legacy code page, which lacks most characters.
    """
    for stream in sys.__stdout__, sys.__stderr__:
        if stream is None:
            continue
        handle, mode = msvcrt.get_osfhandle(stream.fileno()), wintypes.DWORD()
        if kernel32.GetConsoleMode(handle, mode):
            kernel32.SetConsoleMode(handle, mode.value | _FOLLOWS_ESCAPE_SEQUENCES)
        elif not os.environ.get("PYTHONIOENCODING"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def expand_wildcards(paths: list[str]) -> list[str]:
    """Expand `*` and `?`, which cmd and PowerShell leave to the program. A `[` is literal."""
    expanded = []
    for path in paths:
        if not {"*", "?"} & set(path.removeprefix("\\\\?\\")):
            expanded.append(path)
        elif found := glob.glob(path.replace("[", "[[]")):
            expanded += sorted(found)
        else:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    return expanded


def is_closed_pipe(error: BaseException) -> bool:
    """Windows' C library reports a write to a closed pipe as `EINVAL`."""
    if isinstance(error, OSError) and error.errno == errno.EINVAL:
        return not error.filename and stat.S_ISFIFO(os.fstat(1).st_mode)
    return isinstance(error, BrokenPipeError)


class Input:
    def __init__(self, source: str | int, piece_size: int) -> None:
        # `io.open`, unlike a plain `FileIO`, gives text typed at a console as UTF-8.
        self._file = io.open(source, "rb", buffering=0, closefd=source != 0)  # noqa: SIM115, UP020
        self._piece_size = piece_size
        self._is_wanted, self._has_arrived = SimpleQueue[bool](), threading.Event()
        self._outcome: bytes | Exception | None = None
        self._reader: threading.Thread | None = None
        if not stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
            self._reader = threading.Thread(target=self._keep_reading, daemon=True)
            self._is_wanted.put(True)
            self._reader.start()

    def _keep_reading(self) -> None:
        while self._is_wanted.get():
            try:
                self._outcome = self._file.read(self._piece_size)
            except Exception as error:
                self._outcome = error
            self._has_arrived.set()

    def is_ready_within(self, seconds: float) -> bool:
        return self._reader is None or self._has_arrived.wait(seconds)

    def read(self) -> bytes:
        if self._reader is None:
            return self._file.read(self._piece_size)
        self._has_arrived.clear()
        if isinstance(outcome := self._outcome, Exception):
            raise outcome
        self._is_wanted.put(bool(outcome))
        return outcome or b""

    def close(self) -> None:
        """Cancel any read under way, which closing would wait for. Failing that, stay open."""
        self._is_wanted.put(False)
        for _ in range(_CANCEL_ATTEMPTS):
            if self._reader is None or not self._reader.is_alive():
                self._file.close()
                return
            self._reader.join(_POLL_SECONDS)
            kernel32.CancelIoEx(msvcrt.get_osfhandle(self._file.fileno()), None)


class Keyboard:
    def listen(self) -> bool:
        return True

    def pressed(self) -> str | None:
        key = msvcrt.getch()
        if key == b"\x03":  # during `getch`, Ctrl-C arrives as a key and not as a signal
            raise KeyboardInterrupt
        if key in (b"\0", b"\xe0") and msvcrt.kbhit():
            msvcrt.getch()  # discard a special key's second byte: Page Down's would read as Q
            return None
        return key.decode("latin-1")

    def close(self) -> None:
        pass


def wait(keys: Keyboard | None, source: Input | None, seconds: float) -> list[Keyboard | Input]:
    """Unlike the POSIX version, this may return an empty list before `seconds` have passed."""
    ready: list[Keyboard | Input] = [keys] if keys and msvcrt.kbhit() else []
    pause = 0 if ready else min(seconds, _POLL_SECONDS)
    if source is None:
        time.sleep(pause)
    elif source.is_ready_within(pause):
        ready.append(source)
    return ready
