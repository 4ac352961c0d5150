"""Selects the platform's `console` module, which is separate so that servers never import it."""

import sys

if sys.platform == "win32":
    from .windows import console
else:
    from .posix import console

__all__ = ["console"]
