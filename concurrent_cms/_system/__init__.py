"""Everything that differs between operating systems. No other module checks the platform.

`posix` and `windows` have modules of the same names, with the same functions. The docstrings in
`posix` say what each function is for, and those in `windows` say only what differs there.
"""

import sys

if sys.platform == "win32":
    from .windows import filesystem, locks, owners, process
else:
    from .posix import filesystem, locks, owners, process

__all__ = ["filesystem", "locks", "owners", "process"]
