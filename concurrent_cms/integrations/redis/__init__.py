"""One sketch for a fleet of machines, kept in plain Redis."""

import importlib.util

from .._extras import needs_extra
from ._connection import LIBRARIES as _LIBRARIES

with needs_extra("redis", next(filter(importlib.util.find_spec, _LIBRARIES), "redis")):
    from ._sketch import RedisSketch

__all__ = ["RedisSketch"]
