"""`RequestStats`: which keys are busy, failing or slow, in fixed memory.

It keeps one windowed sketch for each *measure*: requests, errors, slow requests and seconds. This
file records into them, and `stats_reading.py` joins them into rows.
"""

import contextlib
import copyreg
import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta
from math import floor
from time import perf_counter
from typing import Any, Self

from .._model.checks import (
    LONGEST_SPAN,
    as_choice,
    as_count,
    as_seconds,
    check_callable,
    wrong_type,
)
from .._model.errors import IncompatibleSketchError, SketchError
from .._model.keys import encode
from .._model.labels import LABEL_SIZE, key_of
from .._model.layouts import AUTO
from .._model.options import Clock, Options, Path
from .._model.row import MEASURES, MICROSECONDS, Measure, Row, as_measure
from .._model.text import as_text
from .._storage.folders import as_folder, file_name
from . import questions
from .attributes import attributes_of, set_attributes
from .count_min_sketch import CountMinSketch
from .handles import DEFAULT_MEMORY, FolderClaims, as_memory, deep_copy, subfolder
from .readable import Readable, engine_of, options_of
from .sketch import Sketch, is_shared
from .stats_reading import Reading

# Each measure's share of the memory. Times need large counters, and few keys have an error or a
# slow request. Every width is its share times one number, and files are named after their widths,
# so a change of `memory` starts all four files afresh or none.
_SHARES: dict[Measure, int] = {"requests": 12, "errors": 3, "slow": 3, "seconds": 14}
_DEPTH, _SLICES, _TOP_KEYS = 4, 10, 100

# Any other attribute belongs to a subclass or the user, and is kept in copies and pickles.
_OWN_ATTRIBUTES = {"_cms_sketches", "_slow", "_stand_in", *(f"_count_{name}" for name in MEASURES)}

_claims = FolderClaims["RequestStats"](
    lambda stats: (stats._slow, requests_options(stats)),
    "which serves one table; give each its own",
)


class RequestStats:
    """Counts each key's requests, errors, slow requests and time, over the last `window` seconds.

    A request is slow if it takes more than `slow` seconds. If `shared` names a folder, all the
    processes of a machine that use it keep one table. `memory` is the size of the counters in
    bytes, `mode` is the shared files' permissions, and `clock` is a function that returns seconds,
    in place of the wall clock.

    >>> tenants = RequestStats()
    >>> tenants.record("acme", 0.25)
    >>> tenants.record("acme", 0.75, error=True)
    >>> [(row.key, row.error_ratio, row.mean_seconds) for row in tenants.top(by="errors")]
    [('acme', 0.5, 0.5)]
    """

    __module__ = "concurrent_cms"
    _cms_sketches: Mapping[Measure, Any]
    _slow: float

    def __init__(
        self,
        window: float | timedelta = 300,
        *,
        slow: float | timedelta = 1.0,
        memory: int = DEFAULT_MEMORY,
        shared: Path | None = None,
        mode: int = 0o600,
        clock: Clock | None = None,
    ) -> None:
        window, slow = as_seconds(window, "window"), as_seconds(slow, "slow", least=0)
        # A window has two tables besides its slices: the slice being filled, and a cache.
        column_nbytes = AUTO.counter_size * _DEPTH * (_SLICES + 2)
        columns_of_a_share = as_memory(memory) // sum(_SHARES.values()) // column_nbytes
        folder = None if shared is None else as_folder(shared)
        sketches: dict[Measure, Any] = {}
        seed: int | str = "random"  # secret, since clients choose their own keys
        for name, share in _SHARES.items():
            sketches[name] = CountMinSketch.from_dimensions(
                share * columns_of_a_share,
                _DEPTH,
                counter_bits="auto",
                conservative=True,
                seed=seed,
                top=_TOP_KEYS,
                window=window,
                slices=_SLICES,
                clock=clock,
                shared=subfolder(folder, name),
                mode=mode,
            )
            # File names depend on the seed, so with the first sketch's seed all four start afresh
            # together.
            seed = options_of(sketches[name]).seed
        self._start(sketches, slow)
        if folder is not None:
            _claims.claim(folder, self)

    @classmethod
    def from_sketches(cls, make: Callable[[str], Any], *, slow: float | timedelta = 1.0) -> Self:
        """Make a table that counts into four sketches of your own.

        `make(name)` is called with "requests", "errors", "slow" and "seconds", and must return a
        different sketch for each. All four need `top`, and the same `window` and `slices`. With
        `RedisSketch`es, many machines keep one table. The table's `close` closes the sketches.
        """
        check_callable(make, "make")
        slow = as_seconds(slow, "slow", least=0)
        sketches = {name: make(name) for name in MEASURES}
        _check(sketches)
        stats = cls.__new__(cls)
        stats._start(sketches, slow)
        return stats

    def _start(self, sketches: Mapping[Measure, Any], slow: float) -> None:
        self._cms_sketches, self._slow = sketches, slow
        hashes = {(one.hash, one.seed) for one in map(options_of, sketches.values())}
        digests_agree = len(hashes) == 1 and hashes.pop()[0] == "siphash13"
        self._stand_in = None if digests_agree else _shortened
        self._count_requests, self._count_errors, self._count_slow, self._count_seconds = (
            sketches[name].increment for name in MEASURES
        )

    # Recording

    def record(self, key: object, seconds: float | timedelta = 0, *, error: bool = False) -> None:
        """Count one request that took `seconds`. A bad key or time raises, and counts nothing."""
        if type(seconds) is not float or not 0.0 <= seconds <= LONGEST_SPAN:
            seconds = as_seconds(seconds, "seconds", least=0)
        if self._stand_in is not None:
            key = self._stand_in(key)
        if error:  # tested before anything is counted, since `bool(error)` can raise
            self._count_requests(key)
            self._count_errors(key)
        else:
            self._count_requests(key)
        # A time of 0 is added too, so that the sketches of seconds and of requests see the same
        # jumps of the clock.
        self._count_seconds(key, floor(seconds * MICROSECONDS + 0.5))
        if seconds > self._slow:
            self._count_slow(key)

    def time(self, key: object) -> "_Timer":
        """Return a context manager that records its block as one request, with its duration.

        If the block raises an `Exception`, the request counts as an error and the exception
        propagates.
        """
        encode(key)  # a bad key raises here, where it cannot hide the block's own exception
        return _Timer(self, key)

    # Queries

    def top(
        self,
        n: int = 20,
        *,
        by: Measure = "requests",
        last: float | timedelta | None = None,
        above_noise: bool = False,
    ) -> list[Row]:
        """Return the rows of the keys with the most "requests", "errors", "slow" or "seconds".

        `by` chooses among those. At most `n` rows are listed, up to a cap of 100 (with
        `from_sketches`, the cap is the sketch's `top`). `last` restricts the counts to that many
        recent seconds. `above_noise` leaves out keys whose requests, or whose `by`, may be mostly
        other keys' counts.
        """
        above_noise = as_choice(above_noise, "above_noise", bool, (True, False))
        return self._reading(last).top(as_measure(by), as_count(n, "n"), above_noise=above_noise)

    def rising(
        self, seconds: float | timedelta, n: int = 20, *, by: Measure = "requests"
    ) -> list[tuple[Any, float, float]]:
        """Return the keys whose rate rose most in the last `seconds`, against the earlier window.

        Each of at most `n` items is `(key, recent_rate, earlier_rate)`, with the largest gain
        first. The rates are per second, of the measure `by`: "requests", "errors", "slow" or
        "seconds".
        """
        slices = questions.slices_for_rising(requests_options(self), seconds, "rising()")
        return read(self).rising(as_measure(by), slices, as_count(n, "n"))

    def row(self, key: object, *, last: float | timedelta | None = None) -> Row:
        """Return any key's row, whether or not `top` lists it. Its numbers are never too low.

        `last` restricts the counts to that many recent seconds.
        """
        stored = key if self._stand_in is None else self._stand_in(key)
        return replace(self._reading(last).row(stored), key=key)

    def total(self, *, last: float | timedelta | None = None) -> Row:
        """Return the exact row of all keys together, over the window or its `last` seconds."""
        return self._reading(last).total()

    def _reading(self, last: object) -> Reading:
        options = requests_options(self)
        return read(self, 0 if last is None else questions.slices_for_last(options, last, "last="))

    # Resetting, closing and copying

    def reset(self) -> None:
        """Forget every request, in every process that shares this table."""
        if not all(isinstance(sketch, Sketch) for sketch in self._cms_sketches.values()):
            raise SketchError("a table on a RedisSketch cannot reset: its counts are the fleet's")
        # `record` counts into "requests" first, and that sketch is reset last. So a concurrent
        # request is either kept whole or has no row.
        for name in reversed(MEASURES):
            self._cms_sketches[name].reset()

    def close(self) -> None:
        """Close the sketches: detach from a shared folder, or send any unsent counts to Redis."""
        with contextlib.ExitStack() as closing:  # a failure does not leave the others open
            for sketch in self._cms_sketches.values():
                closing.callback(sketch.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        if not all(map(is_shared, self._cms_sketches.values())):
            raise TypeError(
                "only a RequestStats with shared= can be pickled or copied: any other copy would "
                "count apart"
            )
        engines = {name: engine_of(one) for name, one in self._cms_sketches.items()}
        # Stored pickles depend on these names.
        state = {
            "files": {name: (engine.path, engine.clock) for name, engine in engines.items()},
            "slow": self._slow,
            "attributes": attributes_of(self, besides=_OWN_ATTRIBUTES),
        }
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        files = state["files"].items()
        sketches = {name: CountMinSketch.attach(path, clock=clock) for name, (path, clock) in files}
        self._start(sketches, state["slow"])
        set_attributes(self, state["attributes"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return deep_copy(self, memo, _OWN_ATTRIBUTES)

    def __repr__(self) -> str:
        window = requests_options(self).window
        return f"<{type(self).__name__} of {window:g} s, slow above {self._slow:g} s>"


class _Timer:
    def __init__(self, stats: RequestStats, key: object) -> None:
        self._stats, self._key = stats, key

    def __enter__(self) -> None:
        self._start = perf_counter()

    def __exit__(self, kind: object, exception: object, traceback: object) -> None:
        seconds = perf_counter() - self._start
        self._stats.record(self._key, seconds, error=isinstance(exception, Exception))


def requests_options(stats: RequestStats) -> Options:
    """Return the options of the "requests" sketch, whose window the other three share."""
    return options_of(stats._cms_sketches["requests"])


def read(stats: RequestStats, slices: int = 0) -> Reading:
    sources = {name: engine_of(one) for name, one in stats._cms_sketches.items()}
    return Reading(sources, slices)


def path_beside(requests: CountMinSketch, folder: str, name: Any) -> str:
    """Return the path of the measure `name`'s sketch that belongs with `requests` in `folder`.

    While workers with different options are starting, the four subfolders' `current` files may
    disagree. So the file's name is derived from the options of `requests`. If there is no such
    file, as when `from_sketches` chose other options, the result is the measure's subfolder.
    """
    options = options_of(requests)
    width = options.width // _SHARES["requests"] * _SHARES[name]
    path = os.path.join(folder, name, file_name(replace(options, width=width)))
    return path if os.path.exists(path) else os.path.join(folder, name)


def _check(sketches: dict[Measure, Any]) -> None:
    for name, sketch in sketches.items():
        if not isinstance(sketch, Readable):
            raise wrong_type(f"make({name!r})", "a sketch", sketch)
        options = options_of(sketch)
        questions.need_window(options, f"the measure {name!r}")
        questions.need_top(options, f"the measure {name!r}")
    if len({(sketch.window, sketch.slices) for sketch in sketches.values()}) > 1:
        raise IncompatibleSketchError("make must give sketches with one window, in as many slices")
    if len({sketch._cms_identity() for sketch in sketches.values()}) < len(sketches):
        raise SketchError("make must give each name a sketch of its own, in its own file or key")
    if (most := sketches["seconds"].max_count) < AUTO.max_count:
        raise SketchError(
            f"make('seconds') counts microseconds, and would stop at {most / MICROSECONDS:g} s: "
            'give it counter_bits="auto" or 64'
        )


def _shortened(key: object) -> object:
    """Replace a key that is too long for a top-key label with a short text that includes its hash.

    A truncated key can be looked up only by its digest, which is useless in a sketch that hashes
    differently.
    """
    encoded, _ = encode(key)
    if len(encoded) <= LABEL_SIZE:
        return key
    digest = hashlib.blake2b(encoded, digest_size=8).hexdigest()
    start = key_of(encoded[: LABEL_SIZE // 2], b"", "...")  # from the bytes, so equal keys agree
    return f"{as_text(start).text[: LABEL_SIZE // 5]}[truncated {digest}]"
