"""What a tally has counted so far, and what it has passed over."""

import threading
from collections import Counter
from collections.abc import Sequence

from .._api.count_min_sketch import CountMinSketch
from .._atomic import holding

KEYS_AT_A_TIME = 8192

_MOST_EXACT_KEYS, _MOST_EXACT_CHARACTERS = 20_000, 2**21


class Totals:
    """Any thread may `add`. While the keys are few, it also counts them exactly, as a check."""

    def __init__(self, sketch: CountMinSketch) -> None:
        self.sketch, self._lock = sketch, threading.RLock()
        self.counted = self.without_key = self.left_out = self.too_long = self.unreadable = 0
        self.first_unreadable = ""
        self._exact: Counter[object] | None = None if sketch.window else Counter()
        self._exact_characters = 0

    def add(self, keys: Sequence[object], amounts: list[int], lines: int, without_key: int) -> None:
        self.sketch.add_many(keys, amounts)
        holding(self._lock, self._note, keys, amounts, lines, without_key)

    def _note(self, keys: Sequence[object], amounts: list[int], lines: int, without: int) -> None:
        self.counted += lines
        self.without_key += without
        if (exact := self._exact) is None:
            return
        for key, amount in zip(keys, amounts, strict=True):
            if amount:
                self._exact_characters += 0 if key in exact else len(str(key))
                exact[key] += amount
        if len(exact) > _MOST_EXACT_KEYS or self._exact_characters > _MOST_EXACT_CHARACTERS:
            self._exact = None

    def distinct_if_exact(self) -> int | None:
        """None unless every count is known to be right."""
        exact = self._exact
        is_exact = exact is not None and self.sketch.count_many(list(exact)) == [*exact.values()]
        return len(exact or ()) if is_exact else None
