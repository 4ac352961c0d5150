"""Apart from the rest, so that a server does not import what only a terminal needs."""

import sys

if sys.platform == "win32":
    from .windows import console
else:
    from .posix import console

__all__ = ["console"]
