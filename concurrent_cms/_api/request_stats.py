"""`RequestStats`: who is busy, failing or slow, in fixed memory."""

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

# Of the memory. Times need wide counters, and few keys have an error or a slow request. Each width
# is a multiple of one number, so a change of `memory` starts all four files afresh or none.
_SHARES: dict[Measure, int] = {"requests": 12, "errors": 3, "slow": 3, "seconds": 14}
_DEPTH, _SLICES, _TOP_KEYS = 4, 10, 100

# Any other attribute is a subclass's or the user's, and follows a pickle.
_OWN_ATTRIBUTES = {"_cms_sketches", "_slow", "_stand_in", *(f"_count_{name}" for name in MEASURES)}

_claims = FolderClaims["RequestStats"](
    lambda stats: (stats._slow, requests_options(stats)),
    "which serves one table; give each its own",
)


class RequestStats:
    """Counts each key's requests, errors, slow requests and time, over the last `window` seconds.

    A request is slow if it takes more than `slow` seconds. With `shared=`, a folder, all the
    processes of a machine keep one table. `memory` is the bytes of counters, `mode` the files'
    permissions, and `clock` a function that returns seconds.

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
        # Besides its slices, a window has one that is being filled, and a cache.
        column_nbytes = AUTO.counter_size * _DEPTH * (_SLICES + 2)
        columns_of_a_share = as_memory(memory) // sum(_SHARES.values()) // column_nbytes
        folder = None if shared is None else as_folder(shared)
        sketches: dict[Measure, Any] = {}
        seed: int | str = "random"  # clients choose their own keys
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
            # The others' files are named after the first one's seed, so all start afresh together.
            seed = options_of(sketches[name]).seed
        self._start(sketches, slow)
        if folder is not None:
            _claims.claim(folder, self)

    @classmethod
    def from_sketches(cls, make: Callable[[str], Any], *, slow: float | timedelta = 1.0) -> Self:
        """Count into `make(name)` for each measure's name: four sketches with one window and `top`.

        With `RedisSketch`es, a fleet has one table. `close` closes them.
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
        """Count one request, which took `seconds`. A bad key or time records nothing."""
        if type(seconds) is not float or not 0.0 <= seconds <= LONGEST_SPAN:
            seconds = as_seconds(seconds, "seconds", least=0)
        if self._stand_in is not None:
            key = self._stand_in(key)
        if error:  # asked before anything is counted, since that too can raise
            self._count_requests(key)
            self._count_errors(key)
        else:
            self._count_requests(key)
        # Also for no time at all, so that these two sketches see the same steps of the clock.
        self._count_seconds(key, floor(seconds * MICROSECONDS + 0.5))
        if seconds > self._slow:
            self._count_slow(key)

    def time(self, key: object) -> "_Timer":
        """A `with` block that records its duration, and an `Exception` as an error."""
        encode(key)  # a bad one raises now, and not in place of the block's own exception
        return _Timer(self, key)

    # Asking

    def top(
        self,
        n: int = 20,
        *,
        by: Measure = "requests",
        last: float | timedelta | None = None,
        above_noise: bool = False,
    ) -> list[Row]:
        """The rows that lead by "requests", "errors", "slow" or "seconds": at most `n`, and 100.

        `last` keeps to the latest seconds of the window. `above_noise` leaves out keys whose
        requests, or whose `by`, may be mostly other keys'.
        """
        above_noise = as_choice(above_noise, "above_noise", bool, (True, False))
        return self._reading(last).top(as_measure(by), as_count(n, "n"), above_noise=above_noise)

    def rising(
        self, seconds: float | timedelta, n: int = 20, *, by: Measure = "requests"
    ) -> list[tuple[Any, float, float]]:
        """The keys that gained most in the last `seconds`, against the rest of the window.

        Each is `(key, recent_rate, earlier_rate)`, in so much of `by` a second, as a sketch gives.
        """
        slices = questions.slices_for_rising(requests_options(self), seconds, "rising()")
        return read(self).rising(as_measure(by), slices, as_count(n, "n"))

    def row(self, key: object, *, last: float | timedelta | None = None) -> Row:
        """The row of any key, listed or not. No measure in it is too low."""
        stored = key if self._stand_in is None else self._stand_in(key)
        return replace(self._reading(last).row(stored), key=key)

    def total(self, *, last: float | timedelta | None = None) -> Row:
        """The row of all keys together, which is exact."""
        return self._reading(last).total()

    def _reading(self, last: object) -> Reading:
        options = requests_options(self)
        return read(self, 0 if last is None else questions.slices_for_last(options, last, "last="))

    # The rest

    def reset(self) -> None:
        """Forget every request, in every process that shares them."""
        if not all(isinstance(sketch, Sketch) for sketch in self._cms_sketches.values()):
            raise SketchError("a table on a RedisSketch cannot reset: its counts are the fleet's")
        for name in reversed(MEASURES):  # a request that overlaps is kept whole, or has no row
            self._cms_sketches[name].reset()

    def close(self) -> None:
        """Detach from a shared folder, or send what is left to Redis."""
        with contextlib.ExitStack() as closing:  # one that raises does not leave the others open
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
    """Those of its `requests`, whose window all four have."""
    return options_of(stats._cms_sketches["requests"])


def read(stats: RequestStats, slices: int = 0) -> Reading:
    sources = {name: engine_of(one) for name, one in stats._cms_sketches.items()}
    return Reading(sources, slices)


def path_beside(requests: CountMinSketch, folder: str, name: Any) -> str:
    """Where the sketch of another measure is, in the same shared folder.

    While workers with two sets of options start, the four `current` files may not agree. So this is
    the file that goes with `requests`; or if `from_sketches` chose other options, the folder.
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
    """Sketches that hash differently can find each other's top keys only if those are whole."""
    encoded, _ = encode(key)
    if len(encoded) <= LABEL_SIZE:
        return key
    digest = hashlib.blake2b(encoded, digest_size=8).hexdigest()
    start = key_of(encoded[: LABEL_SIZE // 2], b"", "...")  # by its bytes, so equal keys agree
    return f"{as_text(start).text[: LABEL_SIZE // 5]}[truncated {digest}]"
