"""What the Prometheus and OpenTelemetry exporters share."""

import re
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple, Protocol

from .._api import internal
from .._api.questions import Question, as_most_keys
from .._api.rate_limiter import RateLimiter
from .._api.readable import Readable
from .._api.sketch import Sketch
from .._model.checks import shown, wrong_type
from .._model.errors import SketchError
from .._model.text import as_text

_DESCRIPTIONS = {
    "top": "Estimated count of each of the heaviest keys.",
    "events": "Events counted, over all keys.",
    "error_bound": "How far too high an estimated count can be.",
    "distinct": "Estimated number of different keys.",
    "rising": "Events a second that each rising key has gained.",
    "noise": "How far too high an estimated count is now, at most, for 99 keys in 100.",
}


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


class Wanted(NamedTuple):
    """An exporter's keywords, as they were given."""

    top: int | None
    last: float | timedelta | None
    rising: float | timedelta | None
    above_noise: bool


def samplers_of(
    source: Source | RateLimiter, name: str, wanted: Wanted, labels: tuple[str, ...]
) -> dict[str, "Sampler"]:
    """By the name that each sketch is exported under."""
    if isinstance(source, RateLimiter):
        sketches = {f"{name}_admitted": source.admitted, f"{name}_refused": source.refused}
    else:
        sketches = {name: source}
    return {name: Sampler(sketch, wanted, labels) for name, sketch in sketches.items()}


class Sampler:
    def __init__(self, sketch: Source, wanted: Wanted, labels: tuple[str, ...]) -> None:
        if not (isinstance(sketch, Readable) or hasattr(sketch, "total_count")):
            raise wrong_type("sketch", "a sketch or a RateLimiter", sketch)
        self._sketch, self._labels = sketch, labels
        self._options = options = internal.options_of(self._readable())
        most_keys = as_most_keys(options, wanted.top, "top")
        self._question = question = Question.of(
            options, most_keys, wanted.last, wanted.rising, wanted.above_noise, "{}="
        )
        is_on = {
            "distinct": options.distinct,
            "rising": question.rising,
            "noise": question.above_noise,
        }
        self.descriptions = {
            metric: text for metric, text in _DESCRIPTIONS.items() if is_on.get(metric, True)
        }

    def _readable(self) -> Readable:
        return self._sketch if isinstance(self._sketch, Readable) else self._sketch.copy()

    def _labels_of(self, key: object) -> tuple[tuple[str, str], ...]:
        if not (self._labels and isinstance(key, tuple) and len(key) == len(self._labels)):
            return tuple(zip(("key", "type"), as_text(key), strict=True))
        texts, types = zip(*map(as_text, key), strict=True)
        named = tuple(zip(self._labels, texts, strict=True))
        return named if set(types) == {"str"} else (*named, ("type", ",".join(types)))

    def _series(self, values: Iterable[tuple[object, float]]) -> list[Sample]:
        # A short key can spell out a truncated one's mark. The first keeps the series.
        series: dict[tuple[tuple[str, str], ...], float] = {}
        for key, value in values:
            series.setdefault(self._labels_of(key), value)
        return [Sample(value, dict(labels)) for labels, value in series.items()]

    def read(self) -> dict[str, list[Sample]]:
        """The samples of each metric in `descriptions`, all from one moment."""
        summary, noise, risers = self._question.ask(internal.read_steps_of(self._readable()))
        samples = {
            "top": self._series(summary.top()),
            "events": [Sample(summary.total, {})],
            "error_bound": [Sample(self._options.epsilon * summary.total, {})],
        }
        if self._options.distinct:
            samples["distinct"] = [Sample(summary.distinct_count(), {})]
        if risers is not None:
            samples["rising"] = self._series((key, now - before) for key, now, before in risers)
        if noise is not None:
            samples["noise"] = [Sample(noise, {})]
        return samples
