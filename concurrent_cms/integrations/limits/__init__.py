"""Importing this registers `cms://` with `limits`, and so with Flask-Limiter and slowapi.

`cms://` counts for one process, and `cms:///folder` for all the workers of a machine. Both have an
`async+` form, and take `?memory=BYTES` for each period and strategy, and `mode=OCTAL` for files.
"""

import importlib

# An import statement could be made lazy, and would then never register the scheme.
importlib.import_module("._storages", __name__)

__all__: list[str] = []
