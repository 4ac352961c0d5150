"""Joining the four sketches of a `RequestStats`, one for each measure, into rows.

Copying all four would hold up requests for many milliseconds at each metrics scrape. So they are
read in place, a key at a time, while they go on counting. A window may rotate between two reads, so
counts are matched up by tick, which is a slice's number on the wall-clock grid.
"""

import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from .._engines.protocol import Engine, ReadOperations
from .._model import candidates
from .._model.candidates import Candidate
from .._model.checks import SHORTEST_SPAN
from .._model.noise import is_above, noise_rounded_up, probes
from .._model.rising import Spans
from .._model.row import MEASURES, MICROSECONDS, Measure, Row
from . import questions

ByTick = dict[int, int]

# `record` counts into "requests" first. Reading that measure last means that no error is seen
# without its request.
_READING_ORDER = MEASURES[::-1]


class Reading:
    """The state of one query over the newest `slices` slices, or with 0, over the whole window."""

    def __init__(self, sources: Mapping[Measure, ReadOperations], slices: int = 0) -> None:
        self._sources, self._options = sources, sources["requests"].options
        self._slices = slices or self._options.ring_length
        self._engines: dict[Measure, Engine] = {}
        self._noises: dict[tuple[Measure, int], int] = {}
        self._recents: dict[tuple[Measure, int], questions.Recent] = {}
        snapshot, moment = questions.newest(sources["requests"], 0)
        self._totals = snapshot.totals()
        self._first_tick = snapshot.tick + 1 - self._slices
        self.span = self._span_of(self._slices, snapshot.tick, moment)

    def _span_of(self, slices: int, tick: int, moment: float) -> float:
        """Return the seconds in the newest `slices`, less any slices before the first request."""
        in_use = len(list(itertools.dropwhile(lambda total: not total, self._totals)))
        start = (tick + 1 - min(slices, in_use)) * self._options.slice_seconds
        return max(moment - start, SHORTEST_SPAN) if in_use else 0.0

    def _engine(self, measure: Measure) -> Engine:
        """Return an engine for bulk reads: the live one if it is native, and otherwise a copy.

        Only the native engine answers for many keys more quickly than it can be copied.
        """
        if measure not in self._engines:
            source = self._sources[measure]
            is_native = source.name == "native"
            self._engines[measure] = cast(Engine, source) if is_native else questions.frozen(source)
        return self._engines[measure]

    # Rows

    def total(self) -> Row:
        snapshots = {name: self._sources[name].newest_slices(0) for name in _READING_ORDER}
        return self._row(
            None, {name: _by_tick(one.tick, one.totals()) for name, one in snapshots.items()}
        )

    def row(self, key: object) -> Row:
        return self._row(
            key, {name: _by_tick(*self._sources[name].history(key)) for name in _READING_ORDER}
        )

    def _row_of(self, one: Candidate) -> Row:
        return self._row(one.key(), {name: self._history(one, name) for name in _READING_ORDER})

    def _history(self, one: Candidate, measure: Measure) -> ByTick:
        if one.truncated:
            return _history_by_digest(one.digest, self._engine(measure))
        return _by_tick(*self._sources[measure].history(one.key()))

    def _sum(self, counts: ByTick) -> int:
        return sum(count for tick, count in counts.items() if tick >= self._first_tick)

    def _row(self, key: object, counts: dict[Measure, ByTick]) -> Row:
        # Time in a slice where the key made no request comes from collisions with other keys. The
        # exception is a request that was being recorded as the previous slice ended.
        counts["seconds"] = {
            tick: microseconds
            for tick, microseconds in counts["seconds"].items()
            if counts["requests"].get(tick) or counts["requests"].get(tick - 1)
        }
        requests, errors, slow, microseconds = (self._sum(counts[name]) for name in MEASURES)
        seconds = microseconds / MICROSECONDS if requests else 0.0
        return Row(key, requests, min(errors, requests), min(slow, requests), seconds, self.span)

    # Lists

    def noise(self, measure: Measure) -> int:
        return self._noise(measure, self._slices)

    def _noise(self, measure: Measure, slices: int) -> int:
        if (measure, slices) not in self._noises:
            options = self._sources[measure].options
            locations = probes(options.width, options.depth)
            estimates = self._engine(measure).estimates(locations, range(slices))
            self._noises[measure, slices] = noise_rounded_up(estimates)
        return self._noises[measure, slices]

    def top(self, by: Measure, most_keys: int, *, above_noise: bool) -> list[Row]:
        rows = map(self._row_of, self._leaders(by, above_noise))
        most_keys = min(most_keys, self._sources[by].options.top)
        chosen = itertools.islice((row for row in rows if getattr(row, by)), most_keys)
        return sorted(chosen, key=lambda row: -getattr(row, by))

    def leaders_of_all(self, most_keys: int) -> list[Row]:
        """One row for each key that is above noise, and among the `most_keys` of any measure."""
        chosen: dict[tuple[bytes, int], Candidate] = {}
        for measure in MEASURES if most_keys else ():
            for one in itertools.islice(self._leaders(measure, True), most_keys):
                chosen.setdefault((one.label, one.truncated and one.digest), one)
        return [row for row in map(self._row_of, chosen.values()) if row.requests]

    def _leaders(self, measure: Measure, above_noise: bool) -> Iterator[Candidate]:
        """Yield the measure's top keys, heaviest first."""
        for candidate, count in self._ranked(measure):
            if not above_noise:
                yield candidate
            elif not is_above(count, self.noise(measure)):
                return
            elif is_above(self._sum(self._history(candidate, "requests")), self.noise("requests")):
                yield candidate

    def _ranked(self, measure: Measure) -> Iterable[tuple[Candidate, int]]:
        top = self._sources[measure].options.top
        if self._slices == self._options.ring_length:
            return self._engine(measure).summary(top).heaviest
        return itertools.islice(self._recent(measure, self._slices).heaviest(), top)

    def _recent(self, measure: Measure, slices: int) -> questions.Recent:
        if (measure, slices) not in self._recents:
            self._recents[measure, slices] = questions.Recent(self._engine(measure), slices)
        return self._recents[measure, slices]

    # What changed

    def rising(self, by: Measure, slices: int, most_keys: int) -> list[questions.Riser]:
        """Return the keys whose rate of `by` rose most in the newest `slices`.

        If the window rotates during the query, its recent and earlier parts overlap. The query is
        then repeated on a copy.
        """
        source, most_keys = self._sources[by], min(most_keys, self._sources[by].options.top)
        risers = self._rising(by, slices, most_keys)
        if self._engine(by).newest_slices(0).tick == self._recent(by, slices).tick:
            return risers
        of_a_copy = Reading({**self._sources, by: questions.frozen(source)})
        return of_a_copy._rising(by, slices, most_keys)

    def _rising(self, by: Measure, slices: int, most_keys: int) -> list[questions.Riser]:
        """Take the spans from the totals of "requests", since other measures are often empty."""
        recent = self._recent(by, slices)
        if not (seconds := self._span_of(slices, recent.tick, recent.moment)):
            return []
        spans = Spans.of(seconds / self._options.slice_seconds, self._totals[:-slices])
        noise = self._noise(by, slices)
        if by != "seconds":
            return [one.riser() for one in recent.rises(spans, noise, most_keys)]
        rises = recent.rises(spans, noise, sys.maxsize)
        sure = (one for one in rises if self._is_time_beyond_chance(one, spans))
        return [one.riser(MICROSECONDS) for one in itertools.islice(sure, most_keys)]

    def _is_time_beyond_chance(self, rise: questions.Rise, spans: Spans) -> bool:
        """Test a rise in seconds for significance.

        The Poisson test is meant for counts of events, and any gain in microseconds would pass it.
        So the key's time is scaled to add up to its number of requests, and then halved: a sum of
        durations whose standard deviation equals their mean has twice the relative variance of
        their count.
        """
        recent, earlier = rise.recent_rate * spans.recent, rise.earlier_rate * spans.earlier
        scale = sum(self._history(rise.key, "requests").values()) / 2 / (recent + earlier)
        return spans.is_beyond_chance(recent * scale, earlier * scale)


def _by_tick(newest_tick: int, counts: list[int]) -> ByTick:
    return dict(enumerate(counts, newest_tick + 1 - len(counts)))


def _history_by_digest(digest: int, engine: Engine) -> ByTick:
    """Return the history of a truncated key. Its digest finds it in any sketch with that seed."""
    options, tick = engine.options, engine.newest_slices(0).tick
    location = candidates.locations([(digest, options.hasher.columns_of(digest))], options.depth)
    return {
        tick - age: engine.estimates(location, range(age, age + 1))[0]
        for age in range(options.ring_length)
    }
