"""A console with no window, which this process joins, and so the commands that it starts."""

import contextlib
import ctypes
import io
import msvcrt
import subprocess
import sys
from ctypes import wintypes

from stress.support import wait_until

_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_PARENT, _KEY_EVENT, _CTRL_C_EVENT = -1, 1, 0

# Unlike the flag that ignores Ctrl-C, a handler is not inherited. It must outlive every event.
_ignore = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(lambda event: True)


class _KeyRecord(ctypes.Structure):
    _fields_ = (
        ("kind", wintypes.WORD),
        ("is_down", wintypes.BOOL),
        ("repeats", wintypes.WORD),
        ("virtual_key", wintypes.WORD),
        ("scan_code", wintypes.WORD),
        ("character", wintypes.WCHAR),
        ("modifiers", wintypes.DWORD),
    )


def _call(name, *arguments):
    if not getattr(_kernel32, name)(*arguments):
        raise ctypes.WinError(ctypes.get_last_error())


def _handle(file):
    return wintypes.HANDLE(msvcrt.get_osfhandle(file.fileno()))


def _opened(device):
    """`open` would not let it be both read and written."""
    return io.FileIO(device, "r+")


class Console:
    def __init__(self, keyboard, screen):
        self.keyboard, self.screen = keyboard, screen

    def press(self, keys):
        for key in keys:
            self.press_key(character=key, virtual_key=ord(key.upper()) if key.isascii() else 0)

    def press_key(self, **fields):
        record, written = _KeyRecord(_KEY_EVENT, True, 1, **fields), wintypes.DWORD()
        arguments = ctypes.byref(record), 1, ctypes.byref(written)
        _call("WriteConsoleInputW", _handle(self.keyboard), *arguments)

    def press_ctrl_c(self):
        _call("GenerateConsoleCtrlEvent", _CTRL_C_EVENT, 0)

    def text(self):
        """With no line ends, since a row is just so many cells."""
        cells, read = ctypes.create_unicode_buffer(2**16), wintypes.DWORD()
        arguments = cells, len(cells) - 1, 0, ctypes.byref(read)
        _call("ReadConsoleOutputCharacterW", _handle(self.screen), *arguments)
        return cells.value

    def wait_for(self, text):
        wait_until(lambda: text in self.text())


@contextlib.contextmanager
def new_console():
    holder = [sys.executable, "-c", "print(flush=True); input()"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(holder, creationflags=subprocess.CREATE_NO_WINDOW, **pipes) as process:
        process.stdout.readline()
        _kernel32.FreeConsole()
        _call("AttachConsole", process.pid)
        process.kill()
    _call("SetConsoleCtrlHandler", None, False)
    _call("SetConsoleCtrlHandler", _ignore, True)
    try:
        with _opened("CONIN$") as keyboard, _opened("CONOUT$") as screen:
            yield Console(keyboard, screen)
    finally:
        _kernel32.SetConsoleCtrlHandler(_ignore, False)
        _kernel32.FreeConsole()
        _kernel32.AttachConsole(_PARENT)
