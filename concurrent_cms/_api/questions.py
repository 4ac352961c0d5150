"""What happened lately, what changed, and what is noise: the work behind those questions.

Each takes a copy under the sketch's lock, and does the rest on that while adds go on.
"""

import functools
import heapq
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from .._engines.protocol import Engine, ReadSteps, now
from .._model import candidates
from .._model.checks import as_choice, as_count, as_seconds, shown
from .._model.errors import SketchError
from .._model.noise import is_above, noise_in, probes
from .._model.options import Options
from .._model.rising import Spans
from .._model.snapshot import Snapshot, Summary

Period = tuple[float, float]
Riser = tuple[Any, float, float]  # a key, its recent rate and its earlier one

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
    """The current slice, and the fewest whole ones that make up `seconds`."""
    window = need_window(options, asker)
    if (span := as_seconds(seconds, f"the time given to {asker}")) > window:
        raise SketchError(
            f"{asker} can go back at most the window's {window:g} seconds, not {shown(seconds)}"
        )
    return 1 + math.ceil(span / options.slice_seconds * (1 - 1e-12))  # less the rounding error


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


def frozen(source: ReadSteps) -> Engine:
    """A private copy, whose clock stops at its first reading."""
    copy = source.blank(source.options, functools.cache(lambda: now(source)))
    source.copy_to(copy, False)
    return copy


def merge_together(engine: Engine, snapshots: Iterable[Snapshot]) -> None:
    """Candidates go in after all the counters, so that they are judged by the whole."""
    snapshots = list(snapshots)
    if engine.options.top:
        counters = map(Snapshot.without_candidates, snapshots)
        snapshots = [*counters, *map(Snapshot.only_candidates, snapshots)]
    for snapshot in snapshots:
        engine.merge(snapshot)


def _newest(source: ReadSteps, slices: int) -> tuple[Snapshot, float]:
    """Also gives the time. That is kept inside the newest slice, which the clock may have left."""
    snapshot, length = source.newest_slices(slices), source.options.slice_seconds
    return snapshot, float(
        min(max(now(source), snapshot.tick * length), (snapshot.tick + 1) * length)
    )


def last(source: ReadSteps, slices: int) -> tuple[Engine, Period]:
    snapshot, moment = _newest(source, slices)
    together = source.blank(source.options.without_window(), None)
    merge_together(together, snapshot.each_slice())
    return together, ((snapshot.tick + 1 - slices) * source.options.slice_seconds, moment)


def noise(copy: Engine, ages: range | None = None) -> int:
    options = copy.options
    found = noise_in(copy.estimates(probes(options.width, options.depth), ages))
    return min(found, options.max_count)


class _Rise(NamedTuple):
    key: candidates.Candidate
    recent_rate: float
    earlier_rate: float

    @property
    def gain(self) -> float:
        return self.recent_rate - self.earlier_rate


def rising(copy: Engine, slices: int, most_keys: int) -> list[Riser]:
    """Slices are read one by one, since a sum of their tables would be noisier."""
    options, (snapshot, moment) = copy.options, _newest(copy, slices)
    recent_ages, earlier_ages = range(slices), range(slices, options.ring_length)
    spans = Spans.of(
        slices - 1 + moment / options.slice_seconds - snapshot.tick,
        [one.total for one in snapshot.slices[:-slices]],
    )
    level = noise(copy, recent_ages)

    def estimates(keys: Iterable[candidates.Candidate], ages: range) -> list[int]:
        located = ((key.digest, key.columns) for key in keys)
        return copy.estimates(candidates.locations(located, options.depth), ages)

    keys = snapshot.candidates()
    recent = dict(zip(keys, estimates(keys, recent_ages), strict=True))
    keys = sorted((key for key in keys if is_above(recent[key], level)), key=lambda k: -recent[k])
    recent_seconds = spans.recent * options.slice_seconds
    earlier_seconds = spans.earlier * options.slice_seconds
    risers: list[_Rise] = []
    for start in range(0, len(keys) if most_keys else 0, _KEYS_AT_A_TIME):
        # No key gains more than its recent rate, so the lighter ones need not all be read.
        if len(risers) == most_keys and recent[keys[start]] / recent_seconds < risers[-1].gain:
            break
        some = keys[start : start + _KEYS_AT_A_TIME]
        risers += (
            _Rise(key, recent[key] / recent_seconds, earlier / earlier_seconds)
            for key, earlier in zip(some, estimates(some, earlier_ages), strict=True)
            if spans.is_beyond_chance(recent[key] - 2 * level, earlier)
        )
        risers = heapq.nsmallest(most_keys, risers, key=lambda one: (-one.gain, one.key.label))
    return [(key.key(), recent_rate, earlier_rate) for key, recent_rate, earlier_rate in risers]


class Answer(NamedTuple):
    summary: Summary
    noise: int | None
    risers: list[Riser] | None


class Question(NamedTuple):
    """All that a scrape or a view asks. `last` and `rising` are numbers of slices, or 0."""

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
        spelling: str,
    ) -> Self:
        """`spelling` makes an argument's name into what the user wrote, as "--{}" does."""
        return cls(
            most_keys,
            0 if last is None else slices_for_last(options, last, spelling.format("last")),
            0 if rising is None else slices_for_rising(options, rising, spelling.format("rising")),
            as_choice(above_noise, "above_noise", bool, (True, False)),
        )

    def ask(self, source: ReadSteps) -> Answer:
        """Every part of the answer is from one moment."""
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
