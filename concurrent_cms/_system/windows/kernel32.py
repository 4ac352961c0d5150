"""`ctypes` declarations of the Windows calls that Python has no wrapper for."""

import ctypes
import sys
from ctypes import POINTER, wintypes
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from typing import Any

assert sys.platform == "win32"

# A private handle, since the application shares `ctypes.windll` and its functions' argument types.
_library = ctypes.WinDLL("kernel32", use_last_error=True)


class Overlapped(ctypes.Structure):
    _fields_ = ("status", LPVOID * 2), ("offset", ctypes.c_uint64), ("event", HANDLE)


def _declare(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, name)
    function.restype, function.argtypes = result, arguments
    return function


CancelIoEx = _declare("CancelIoEx", BOOL, HANDLE, LPVOID)
GetConsoleMode = _declare("GetConsoleMode", BOOL, HANDLE, wintypes.LPDWORD)
GetSystemTimePreciseAsFileTime = _declare(
    "GetSystemTimePreciseAsFileTime", None, POINTER(ctypes.c_uint64)
)
LockFileEx = _declare("LockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, DWORD, POINTER(Overlapped))
MoveFileExW = _declare("MoveFileExW", BOOL, LPCWSTR, LPCWSTR, DWORD)
SetConsoleMode = _declare("SetConsoleMode", BOOL, HANDLE, DWORD)
UnlockFileEx = _declare("UnlockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, POINTER(Overlapped))


def last_error(path: str | None = None) -> OSError:
    """Return `GetLastError` as the matching subclass of `OSError`, such as `FileExistsError`."""
    code = ctypes.get_last_error()
    return OSError(None, ctypes.FormatError(code).strip(), path, code)
