"""All that differs between operating systems. No module outside this package asks which it is on.

`posix` and `windows` have modules of the same names, with the same functions. Those of `posix` say
what each function is for, and those of `windows` only what is different there.
"""

import sys

if sys.platform == "win32":
    from .windows import filesystem, locks, owners, process
else:
    from .posix import filesystem, locks, owners, process

__all__ = ["filesystem", "locks", "owners", "process"]
