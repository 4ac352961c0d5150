"""What the Prometheus and OpenTelemetry exporters share: turning sketches into labelled samples."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple, Protocol, TypeVar

from .._api import request_stats
from .._api.questions import Question, Riser, as_most_keys
from .._api.rate_limiter import RateLimiter
from .._api.readable import Readable, engine_of, options_of
from .._api.request_stats import RequestStats
from .._api.sketch import Sketch
from .._model.checks import shown, wrong_type
from .._model.errors import SketchError
from .._model.options import Options
from .._model.row import MEASURES, Row
from .._model.text import as_text

_SKETCH_METRICS = {
    "top": "Estimated count of each of the heaviest keys.",
    "events": "Events counted, over all keys.",
    "error_bound": "How far too high an estimated count can be.",
    "distinct": "Estimated number of different keys.",
    "rising": "Events a second that each rising key has gained.",
    "noise": "How far too high an estimated count is now, at most, for 99 keys in 100.",
}
_STATS_METRICS = {
    "requests": "Requests of each key that is busy, failing or slow, and of all others.",
    "errors": "Those of the requests that failed.",
    "slow": "Those of the requests that were slow.",
    "seconds": "The total time of the requests.",
    "span": "The seconds in which the requests ended.",
    "rising": "Requests a second that each rising key has gained.",
    "noise": "How far too high a key's requests are now, at most, for 99 keys in 100.",
}
_STATS_TOP = 20  # keys listed by default for each of requests, errors, slow and seconds
_OTHER = ("key", "other"), ("type", "other")

T = TypeVar("T")
_Labels = tuple[tuple[str, str], ...]


class Source(Protocol):
    """Either class of sketch, a `RedisSketch`, or a user's own wrapper around one."""

    def copy(self) -> Sketch: ...


class Sample(NamedTuple):
    value: float
    labels: dict[str, str]


def check_name(name: object, pattern: re.Pattern[str], what: str = "name") -> None:
    if not isinstance(name, str):
        raise wrong_type(what, "a string", name)
    if not pattern.fullmatch(name):
        raise SketchError(f"{what} must match {pattern.pattern}, not {shown(name)}")


def as_labels(labels: Sequence[str] | None, pattern: re.Pattern[str]) -> tuple[str, ...]:
    if labels is None:
        return ()
    if not isinstance(labels, list | tuple):
        raise wrong_type("labels", 'a tuple of names, such as ("tenant", "route")', labels)
    for label in labels:
        check_name(label, pattern, "a label")
    if not labels or len({*labels, "key", "type"}) < len(labels) + 2:
        raise SketchError(
            f'labels must be one or more different names, other than "key" and "type", which we '
            f"use ourselves; not {shown(labels)}"
        )
    return tuple(labels)


class ExportOptions(NamedTuple):
    """An exporter's keywords, as they were given."""

    top: int | None
    last: float | timedelta | None
    rising: float | timedelta | None
    above_noise: bool


def samplers_of(
    source: Source | RateLimiter | RequestStats,
    name: str,
    wanted: ExportOptions,
    labels: tuple[str, ...],
) -> dict[str, "Sampler"]:
    """The samplers for `source`, by the name that each is exported under. A limiter has two."""
    if isinstance(source, RequestStats):
        return {name: _StatsSampler(source, wanted, labels)}
    if isinstance(source, RateLimiter):
        sketches = {f"{name}_admitted": source.admitted, f"{name}_refused": source.refused}
    else:
        sketches = {name: source}
    return {name: _SketchSampler(sketch, wanted, labels) for name, sketch in sketches.items()}


class Sampler(ABC):
    descriptions: dict[str, str]

    def __init__(self, options: Options, wanted: ExportOptions, labels: tuple[str, ...]) -> None:
        self._options, self._labels = options, labels
        most_keys = as_most_keys(options, wanted.top, "top")
        self._question = Question.of(
            options, most_keys, wanted.last, wanted.rising, wanted.above_noise, "{}="
        )

    @abstractmethod
    def read(self) -> dict[str, list[Sample]]:
        """The samples of each metric in `descriptions`."""

    def _enabled_metrics(self, descriptions: dict[str, str]) -> dict[str, str]:
        is_on = {
            "distinct": self._options.distinct,
            "rising": self._question.rising,
            "noise": self._question.above_noise,
        }
        return {metric: text for metric, text in descriptions.items() if is_on.get(metric, True)}

    def _labels_of(self, key: object) -> _Labels:
        if not (self._labels and isinstance(key, tuple) and len(key) == len(self._labels)):
            return tuple(zip(("key", "type"), as_text(key), strict=True))
        texts, types = zip(*map(as_text, key), strict=True)
        named = tuple(zip(self._labels, texts, strict=True))
        return named if set(types) == {"str"} else (*named, ("type", ",".join(types)))

    def _by_labels(self, values: Iterable[tuple[object, T]]) -> dict[_Labels, T]:
        # A short key can look just like a longer one that was truncated. A series must be unique,
        # so the first key keeps it.
        series: dict[_Labels, T] = {}
        for key, value in values:
            series.setdefault(self._labels_of(key), value)
        return series

    def _series(self, values: Iterable[tuple[object, float]]) -> list[Sample]:
        return [Sample(value, dict(labels)) for labels, value in self._by_labels(values).items()]

    def _gains(self, risers: list[Riser]) -> list[Sample]:
        return self._series((key, now - before) for key, now, before in risers)


class _SketchSampler(Sampler):
    """Samples a sketch. All the metrics of one reading are from the same moment."""

    def __init__(self, sketch: Source, wanted: ExportOptions, labels: tuple[str, ...]) -> None:
        if not (isinstance(sketch, Readable) or hasattr(sketch, "total_count")):
            raise wrong_type("sketch", "a sketch, a RateLimiter or a RequestStats", sketch)
        self._sketch = sketch
        super().__init__(options_of(self._readable()), wanted, labels)
        self.descriptions = self._enabled_metrics(_SKETCH_METRICS)

    def _readable(self) -> Readable:
        return self._sketch if isinstance(self._sketch, Readable) else self._sketch.copy()

    def read(self) -> dict[str, list[Sample]]:
        summary, noise, risers = self._question.ask(engine_of(self._readable()))
        samples = {
            "top": self._series(summary.top()),
            "events": [Sample(summary.total, {})],
            "error_bound": [Sample(self._options.epsilon * summary.total, {})],
        }
        if self._options.distinct:
            samples["distinct"] = [Sample(summary.distinct_count(), {})]
        if risers is not None:
            samples["rising"] = self._gains(risers)
        if noise is not None:
            samples["noise"] = [Sample(noise, {})]
        return samples


class _StatsSampler(Sampler):
    def __init__(self, stats: RequestStats, wanted: ExportOptions, labels: tuple[str, ...]) -> None:
        self._stats = stats
        wanted = wanted._replace(top=_STATS_TOP if wanted.top is None else wanted.top)
        super().__init__(request_stats.requests_options(stats), wanted, labels)
        self.descriptions = self._enabled_metrics(_STATS_METRICS)

    def read(self) -> dict[str, list[Sample]]:
        question, samples = self._question, dict[str, list[Sample]]()
        reading = request_stats.read(self._stats, question.last)
        rows = self._by_labels((row.key, row) for row in reading.leaders_of_all(question.most_keys))
        total = reading.total()  # read after the rows, so that it includes all their requests
        other = _rest_of(total, rows.values())
        for measure in MEASURES:
            samples[measure] = [
                Sample(getattr(row, measure), dict(labels))
                for labels, row in (*rows.items(), (_OTHER, other))
            ]
        samples["span"] = [Sample(reading.span, {})]
        if question.rising:
            risers = reading.rising("requests", question.rising, question.most_keys)
            samples["rising"] = self._gains(risers)
        if question.above_noise:
            samples["noise"] = [Sample(reading.noise("requests"), {})]
        return samples


def _rest_of(total: Row, rows: Collection[Row]) -> Row:
    """The row for all other keys: the total less `rows`, clamped so that it is consistent.

    Rows can be overestimates, and can include only part of a request that was being recorded.
    """
    requests, errors, slow, seconds = (
        max(0, getattr(total, name) - sum(getattr(row, name) for row in rows)) for name in MEASURES
    )
    errors, slow = min(errors, requests), min(slow, requests)
    return Row(None, requests, errors, slow, round(float(seconds), 6), total.span)
