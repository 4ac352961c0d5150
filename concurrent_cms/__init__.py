"""Count events by key in fixed memory, from any number of threads and processes.

Only the names below, and those in `concurrent_cms.integrations`, are public.
"""

from ._default import CountMinSketch
from ._errors import (
    CorruptSketchError,
    IncompatibleSketchError,
    InvalidDeltaError,
    InvalidEpsilonError,
    SketchError,
)
from ._keys import register_key
from ._reporter import Reporter
from .locked.sketch import LockedSketch

__all__ = [
    "CorruptSketchError",
    "CountMinSketch",
    "IncompatibleSketchError",
    "InvalidDeltaError",
    "InvalidEpsilonError",
    "LockedSketch",
    "Reporter",
    "SketchError",
    "register_key",
]
