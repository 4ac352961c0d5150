"""The queries behind `last`, `rising`, `noise` and `top`, and the checks of their arguments.

The costly queries copy what they need under the sketch's lock, and then work on the copy while adds
go on. A slice's *age* is 0 for the newest, 1 for the one before, and so on. An `asker` argument is
the name of the call or option, for use in error messages.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from .._engines.protocol import Engine, ReadOperations, now
from .._model.candidates import Candidate
from .._model.checks import as_choice, as_count, as_seconds, shown
from .._model.errors import SketchError
from .._model.noise import is_above, noise_in, probes
from .._model.options import Options
from .._model.rising import Spans
from .._model.snapshot import Snapshot, Summary
from .merging import merge_together

Period = tuple[float, float]
Riser = tuple[Any, float, float]  # a key, its recent rate and its earlier rate

_KEYS_AT_A_TIME = 1024  # enough to repay bringing each slice's table into the cache


def need_window(options: Options, asker: str) -> float:
    if options.window is None:
        raise SketchError(f"{asker} needs a sketch made with window=seconds, not window=None")
    return options.window


def need_top(options: Options, asker: str) -> int:
    if not options.top:
        raise SketchError(f"{asker} needs a sketch made with top=k, not top=0")
    return options.top


def as_most_keys(options: Options, wanted: object, name: str) -> int:
    return options.top if wanted is None else min(options.top, as_count(wanted, name))


def slices_for_last(options: Options, seconds: object, asker: str) -> int:
    """Count the current slice, plus the fewest whole slices that cover `seconds`."""
    window = need_window(options, asker)
    if (span := as_seconds(seconds, f"the time given to {asker}")) > window:
        raise SketchError(
            f"{asker} can go back at most the window's {window:g} seconds, not {shown(seconds)}"
        )
    # The factor keeps a floating-point error from adding a slice to an exact multiple.
    return 1 + math.ceil(span / options.slice_seconds * (1 - 1e-12))


def slices_for_rising(options: Options, seconds: object, asker: str) -> int:
    window = need_window(options, asker)
    need_top(options, asker)
    span = as_seconds(seconds, f"the time given to {asker}")
    if span > window or (slices := slices_for_last(options, span, asker)) > options.slices:
        most = window - options.slice_seconds
        cure = f"give it at most {most:g} seconds" if most else "the sketch needs slices=2 or more"
        raise SketchError(
            f"{asker} of {span:g} seconds leaves no slice of a {window:g}-second window to compare "
            f"with: {cure}"
        )
    return slices


def frozen(source: ReadOperations) -> Engine:
    """Return a private copy whose clock stops at its first reading, so that nothing expires."""
    copy = source.blank(source.options, functools.cache(lambda: now(source)))
    source.copy_to(copy, False)
    return copy


def seconds_until_below(source: ReadOperations, key: object, limit: int) -> float:
    """Return how long until expiry takes the key's count below `limit`, which must be positive."""
    tick, outlook = source.outlook(key)
    rotations = sum(estimate >= limit for estimate in outlook)
    return (tick + rotations) * source.options.slice_seconds - now(source)


def newest(source: ReadOperations, slices: int) -> tuple[Snapshot, float]:
    """Return a snapshot of the newest `slices` slices, and the current time.

    The time is clamped to the snapshot's newest slice, which the clock may have left since.
    """
    snapshot, length = source.newest_slices(slices), source.options.slice_seconds
    return snapshot, float(
        min(max(now(source), snapshot.tick * length), (snapshot.tick + 1) * length)
    )


def last(source: ReadOperations, slices: int) -> tuple[Engine, Period]:
    """Merge the newest `slices` slices into an engine with no window. Also return their period."""
    snapshot, moment = newest(source, slices)
    together = source.blank(source.options.without_window(), None)
    merge_together(together, snapshot.each_slice())
    return together, ((snapshot.tick + 1 - slices) * source.options.slice_seconds, moment)


def noise(copy: Engine, ages: range | None = None) -> int:
    """Return the 99th percentile of the error in estimates, over the slices of `ages` or all."""
    options = copy.options
    found = noise_in(copy.estimates(probes(options.width, options.depth), ages))
    return min(found, options.max_count)


class Rise(NamedTuple):
    """A candidate whose rate, in events a second, has risen. A `Riser` is its public form."""

    key: Candidate
    recent_rate: float
    earlier_rate: float

    def riser(self, unit: float = 1) -> Riser:
        return self.key.key(), self.recent_rate / unit, self.earlier_rate / unit


class Recent:
    """The top-key candidates of a window's newest slices, and their counts in those slices.

    Estimates are summed slice by slice, since an estimate from the summed tables would be noisier.
    """

    def __init__(self, engine: Engine, slices: int) -> None:
        self._engine, self._ages = engine, range(slices)
        snapshot, self.moment = newest(engine, slices)
        self.tick, self.totals, self._keys = snapshot.tick, snapshot.totals(), snapshot.candidates()
        numbers = range(len(self._keys))
        self._counts = engine.estimates(self._keys.locations(numbers), self._ages)
        self._heaviest_first = sorted(numbers, key=self._counts.__getitem__, reverse=True)

    def heaviest(self) -> Iterator[tuple[Candidate, int]]:
        for count, tied in itertools.groupby(self._heaviest_first, self._counts.__getitem__):
            yield from (
                (self._keys[one], count) for one in sorted(tied, key=self._keys.label_and_forms)
            )

    def rises(self, spans: Spans, noise: int, most_keys: int) -> Iterator[Rise]:
        """Return the `most_keys` largest gains in rate that neither noise nor chance explains."""
        options, recent = self._engine.options, self._counts
        earlier_ages = range(len(self._ages), options.ring_length)
        recent_seconds = spans.recent * options.slice_seconds
        earlier_seconds = spans.earlier * options.slice_seconds
        numbers = [number for number in self._heaviest_first if is_above(recent[number], noise)]
        # Each entry starts with the negated gain, so that the largest gain sorts first.
        found: list[tuple[float, bytes, int, float, float]] = []
        for start in range(0, len(numbers) if most_keys else 0, _KEYS_AT_A_TIME):
            some = numbers[start : start + _KEYS_AT_A_TIME]
            # No key gains more than its recent rate, so the lighter ones need not all be read.
            if len(found) == most_keys and recent[some[0]] / recent_seconds < -found[-1][0]:
                break
            counts = self._engine.estimates(self._keys.locations(some), earlier_ages)
            for number, earlier in zip(some, counts, strict=True):
                if spans.is_beyond_chance(recent[number] - 2 * noise, earlier):
                    rates = recent[number] / recent_seconds, earlier / earlier_seconds
                    found.append(
                        (rates[1] - rates[0], self._keys.label_and_forms(number), number, *rates)
                    )
            found = heapq.nsmallest(most_keys, found)
        return (Rise(self._keys[one[2]], one[3], one[4]) for one in found)


def rising(copy: Engine, slices: int, most_keys: int) -> list[Riser]:
    recent = Recent(copy, slices)
    progress = recent.moment / copy.options.slice_seconds - recent.tick
    spans = Spans.of(slices - 1 + progress, recent.totals[:-slices])
    return [one.riser() for one in recent.rises(spans, noise(copy, range(slices)), most_keys)]


class Answer(NamedTuple):
    summary: Summary
    noise: int | None
    risers: list[Riser] | None


class Question(NamedTuple):
    """What a metrics scrape or a view of the command asks of a sketch.

    `last` and `rising` are numbers of slices, or 0 if they are not asked for.
    """

    most_keys: int
    last: int = 0
    rising: int = 0
    above_noise: bool = False

    @classmethod
    def of(
        cls,
        options: Options,
        most_keys: int,
        last: object,
        rising: object,
        above_noise: object,
        name_format: str,
    ) -> Self:
        """Validate the user's arguments. `name_format`, such as "--{}", names them in errors."""
        return cls(
            most_keys,
            0 if last is None else slices_for_last(options, last, name_format.format("last")),
            0
            if rising is None
            else slices_for_rising(options, rising, name_format.format("rising")),
            as_choice(above_noise, "above_noise", bool, (True, False)),
        )

    def ask(self, source: ReadOperations) -> Answer:
        """Answer the whole question from the counts of a single moment."""
        if not (self.last or self.rising or self.above_noise):
            return Answer(source.summary(self.most_keys), None, None)
        copy = frozen(source)
        risers = rising(copy, self.rising, self.most_keys) if self.rising else None
        part = last(copy, self.last)[0] if self.last else copy
        summary = part.summary(self.most_keys)
        if not self.above_noise:
            return Answer(summary, None, risers)
        level = noise(part)
        heaviest = [(key, count) for key, count in summary.heaviest if is_above(count, level)]
        return Answer(summary._replace(heaviest=heaviest), level, risers)
