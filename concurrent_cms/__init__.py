"""Count events by key in fixed memory, from any number of threads and processes.

Only the names below, and those in `concurrent_cms.integrations`, are public.
"""

from ._api.count_min_sketch import CountMinSketch
from ._api.locked_sketch import LockedSketch
from ._api.rate_limiter import RateLimiter
from ._api.reporter import Reporter
from ._api.request_stats import RequestStats
from ._model.decision import Decision
from ._model.errors import (
    CorruptSketchError,
    IncompatibleSketchError,
    InvalidDeltaError,
    InvalidEpsilonError,
    SketchError,
)
from ._model.keys import register_key
from ._model.row import Row
from ._runtime.background import flush

__version__ = "0.4.0"

__all__ = [
    "CorruptSketchError",
    "CountMinSketch",
    "Decision",
    "IncompatibleSketchError",
    "InvalidDeltaError",
    "InvalidEpsilonError",
    "LockedSketch",
    "RateLimiter",
    "Reporter",
    "RequestStats",
    "Row",
    "SketchError",
    "flush",
    "register_key",
]
