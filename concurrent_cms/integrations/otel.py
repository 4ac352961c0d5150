"""A sketch's top keys, total and error bound, as OpenTelemetry observable gauges."""

import functools
import logging
import re
import threading
import weakref
from collections.abc import Sequence
from datetime import timedelta

from .._api.rate_limiter import RateLimiter
from .._api.request_stats import RequestStats
from .._atomic import Once
from ._extras import needs_extra
from ._metrics import ExportOptions, Sample, Sampler, Source, as_labels, check_name, samplers_of

with needs_extra("otel", "opentelemetry.metrics"):
    from opentelemetry.metrics import CallbackOptions, Meter, Observation, get_meter

__all__ = ["observe_sketch"]

_LARGEST_VALUE = 2**63 - 1  # OTLP's integers are signed
# An instrument's name has at most 255 characters, and this leaves room for ".error_bound".
_NAME = re.compile(r"[a-zA-Z][-_./a-zA-Z0-9]{0,242}")
_LABEL_NAME = re.compile(r"[a-zA-Z][-_./a-zA-Z0-9]*")
_MOST_SERIES, _WARN_AT = 2000, 1500  # the SDK's default limit, for each instrument
_UNITS = {"distinct": "{key}", "rising": "{event}/s", "seconds": "s", "span": "s"}
_WITH_KEYS = "top", "rising", "requests"  # errors, slow and seconds have the keys of requests

logger = logging.getLogger("concurrent_cms")

_names_by_meter: "weakref.WeakKeyDictionary[Meter, set[str]]" = weakref.WeakKeyDictionary()
_names_on_the_global_meter: set[str] = set()


def observe_sketch(
    sketch: Source | RateLimiter | RequestStats,
    name: str,
    *,
    top: int | None = None,
    meter: Meter | None = None,
    labels: Sequence[str] | None = None,
    last: float | timedelta | None = None,
    rising: float | timedelta | None = None,
    above_noise: bool = False,
) -> None:
    """Create the gauges `{name}.top`, `{name}.events` and `{name}.error_bound`.

    With `distinct=True` there is `{name}.distinct` too. A `RateLimiter` gives its two sketches,
    as `{name}_admitted` and `{name}_refused`. A `RequestStats` gives `{name}.requests`,
    `{name}.errors`, `{name}.slow` and `{name}.seconds`, all for the same keys, and `{name}.span`.

    `top` limits the keys listed, and `labels` names the items of tuple keys. `meter` is by default
    one from the global provider. `last` keeps to the latest seconds of a window. `rising`, also in
    seconds, adds `{name}.rising`: each riser's gain in events a second. `above_noise` leaves out
    keys that may be noise, and adds `{name}.noise`.
    """
    check_name(name, _NAME)  # the SDK would raise later, as the application sets it up
    wanted = ExportOptions(top, last, rising, above_noise)
    samplers = samplers_of(sketch, name, wanted, as_labels(labels, _LABEL_NAME))
    for longer_name in samplers:
        check_name(longer_name, _NAME)
    for longer_name, sampler in samplers.items():
        _observe(sampler, longer_name, meter)


def _observe(sampler: Sampler, name: str, meter: Meter | None) -> None:
    names = (
        _names_on_the_global_meter if meter is None else _names_by_meter.setdefault(meter, set())
    )
    if name.lower() in names:
        logger.warning(
            "a sketch is already observed as %r, and OpenTelemetry will ignore this one; "
            "give each a name of its own",
            name,
        )
    names.add(name.lower())
    observer = _Observer(sampler, name)
    for metric, description in sampler.descriptions.items():
        (meter or get_meter("concurrent_cms")).create_observable_gauge(
            f"{name}.{metric}",
            callbacks=[functools.partial(observer.observe, metric)],
            unit=_UNITS.get(metric, "{event}"),
            description=description,
        )


class _Observer:
    """Shares one reading among several gauges, since the API has a separate callback for each.

    A gauge that asks for its samples a second time has begun the next collection.
    """

    def __init__(self, sampler: Sampler, name: str) -> None:
        self._sampler = sampler
        self._counters = {metric: _SeriesCounter(f"{name}.{metric}") for metric in _WITH_KEYS}
        self._collecting = threading.local()  # each metric reader collects in its own thread

    def observe(self, metric: str, _: CallbackOptions) -> list[Observation]:
        unclaimed: dict[str, list[Sample]] = vars(self._collecting)
        if metric not in unclaimed:
            unclaimed.update(self._sampler.read())
        samples = unclaimed.pop(metric)
        if metric in self._counters:
            self._counters[metric].count(samples)
        return [Observation(min(value, _LARGEST_VALUE), labels) for value, labels in samples]


class _SeriesCounter:
    """Warns when a gauge's keys approach the SDK's cardinality limit."""

    def __init__(self, name: str) -> None:
        self._name, self._warning = name, Once()
        self._series_so_far: set[tuple[tuple[str, str], ...]] = set()

    def count(self, samples: list[Sample]) -> None:
        if len(self._series_so_far) >= _WARN_AT:
            return
        self._series_so_far.update(tuple(labels.items()) for _, labels in samples)
        if len(self._series_so_far) >= _WARN_AT and self._warning.is_first():
            logger.warning(
                "%s has listed %d different keys. OpenTelemetry's SDK remembers each of a gauge's, "
                "and after %d it puts all new keys into one overflow point: raise that with a "
                "View's aggregation_cardinality_limit, or pass top=0 and have a Reporter feed the "
                "keys to a counter with delta temporality",
                self._name,
                len(self._series_so_far),
                _MOST_SERIES,
            )
