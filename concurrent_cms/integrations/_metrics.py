"""What the Prometheus and OpenTelemetry exporters share."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .._api import internal
from .._api.rate_limiter import RateLimiter
from .._api.readable import Readable
from .._api.sketch import Sketch
from .._model.checks import as_count, shown, wrong_type
from .._model.errors import SketchError
from .._model.text import as_text

_DESCRIPTIONS = {
    "top": "Estimated count of each of the heaviest keys.",
    "events": "Events counted, over all keys.",
    "error_bound": "How far too high an estimated count can be.",
}
_DISTINCT = {"distinct": "Estimated number of different keys."}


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


def samplers_of(
    source: Source | RateLimiter, name: str, top: int | None, labels: tuple[str, ...]
) -> dict[str, "Sampler"]:
    """By the name that each sketch is exported under."""
    if isinstance(source, RateLimiter):
        sketches = {f"{name}_admitted": source.admitted, f"{name}_refused": source.refused}
    else:
        sketches = {name: source}
    return {name: Sampler(sketch, top, labels) for name, sketch in sketches.items()}


class Sampler:
    def __init__(self, sketch: Source, top: int | None, labels: tuple[str, ...]) -> None:
        if not (isinstance(sketch, Readable) or hasattr(sketch, "total_count")):
            raise wrong_type("sketch", "a sketch or a RateLimiter", sketch)
        self._sketch, self._top = sketch, None if top is None else as_count(top, "top")
        self._options, self._labels = internal.options_of(self._as_sketch()), labels
        self.descriptions = _DESCRIPTIONS | (_DISTINCT if self._options.distinct else {})

    def _as_sketch(self) -> Readable:
        return self._sketch if isinstance(self._sketch, Readable) else self._sketch.copy()

    def _labels_of(self, key: object) -> tuple[tuple[str, str], ...]:
        if not (self._labels and isinstance(key, tuple) and len(key) == len(self._labels)):
            return tuple(zip(("key", "type"), as_text(key), strict=True))
        texts, types = zip(*map(as_text, key), strict=True)
        named = tuple(zip(self._labels, texts, strict=True))
        return named if set(types) == {"str"} else (*named, ("type", ",".join(types)))

    def read(self) -> dict[str, list[Sample]]:
        """The samples of each metric in `descriptions`, all from one moment."""
        summary = internal.summary_of(self._as_sketch(), self._top)
        # A short key can spell out a truncated one's mark. The heavier keeps the series.
        series: dict[tuple[tuple[str, str], ...], int] = {}
        for key, estimate in summary.top():
            series.setdefault(self._labels_of(key), estimate)
        samples = {
            "top": [Sample(estimate, dict(labels)) for labels, estimate in series.items()],
            "events": [Sample(summary.total, {})],
            "error_bound": [Sample(self._options.epsilon * summary.total, {})],
        }
        if self._options.distinct:
            samples["distinct"] = [Sample(summary.distinct_count(), {})]
        return samples
