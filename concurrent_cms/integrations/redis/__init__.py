"""One sketch for a fleet of machines, kept in plain Redis."""

from ._sketch import RedisSketch

__all__ = ["RedisSketch"]
