"""What `tally` has counted so far: the sketch, and the records that were noted for the report."""

import contextlib
import itertools
import threading
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from .._api.count_min_sketch import CountMinSketch
from .._atomic import holding
from .notes import Reason

# The bytes of keys and sums to add in one batch. As Python objects, they take several times that.
BYTES_AT_A_TIME = 2**17

_MOST_EXACT_KEYS, _MOST_EXACT_CHARACTERS = 20_000, 2**21


class Totals:
    """Any thread may add. While the keys are few, they are also counted exactly, as a check."""

    def __init__(self, sketch: CountMinSketch) -> None:
        self.sketch, self._lock = sketch, threading.RLock()
        self._clear()

    def reset(self) -> None:
        self.sketch.reset()
        self._clear()

    def _clear(self) -> None:
        self.counted, self.negative_sum = 0, Decimal()
        self.noted, self.first_noted = Counter[Reason](), dict[Reason, str]()
        self._exact: Counter[object] | None = None if self.sketch.window else Counter()
        self._exact_characters = 0

    def add(self, keys: list[Any], amounts: list[int], lines: list[int]) -> None:
        """Add keys, which are all text or all tuples, each with its sum and its number of lines."""
        has_tuples, all_lines = bool(keys) and type(keys[0]) is tuple, sum(lines)
        if "" in (itertools.chain.from_iterable(keys) if has_tuples else keys):
            keys, amounts, lines = kept(
                map(all if has_tuples else bool, keys), keys, amounts, lines
            )
            self.note(Reason.NO_KEY, all_lines - sum(lines))
        keys = _as_read(keys, has_tuples)
        self.sketch.add_many(keys, amounts)
        holding(self._lock, self._count_exactly, keys, amounts, sum(lines))

    def note(self, reason: Reason, records: int = 1) -> None:
        holding(self._lock, self.noted.update, {reason: records})

    def _count_exactly(self, keys: Sequence[object], amounts: list[int], lines: int) -> None:
        self.counted += lines
        if (exact := self._exact) is None:
            return
        for key, amount in zip(keys, amounts, strict=True):
            if amount:
                self._exact_characters += 0 if key in exact else len(str(key))
                exact[key] += amount
        if len(exact) > _MOST_EXACT_KEYS or self._exact_characters > _MOST_EXACT_CHARACTERS:
            self._exact = None

    def distinct_if_exact(self) -> int | None:
        """The number of distinct keys if every estimate matches its exact count, or else None."""
        exact = self._exact
        is_exact = exact is not None and self.sketch.count_many(list(exact)) == [*exact.values()]
        return len(exact or ()) if is_exact else None


def kept(is_kept: Any, *columns: list[Any]) -> list[list[Any]]:
    """Filter parallel lists by one iterable of booleans."""
    chosen = list(is_kept)
    return [list(itertools.compress(column, chosen)) for column in columns]


def _as_read(keys: list[Any], has_tuples: bool) -> list[Any]:
    """Turn each key that was not valid UTF-8 back into its original bytes."""
    with contextlib.suppress(UnicodeEncodeError):
        "".join(itertools.chain.from_iterable(keys) if has_tuples else keys).encode()
        return keys
    return [tuple(map(_one_as_read, key)) if has_tuples else _one_as_read(key) for key in keys]


def _one_as_read(key: str) -> str | bytes:
    try:
        key.encode()
    except UnicodeEncodeError:
        with contextlib.suppress(UnicodeEncodeError):  # JSON can escape a surrogate that is no byte
            return key.encode("utf-8", "surrogateescape")
    return key
