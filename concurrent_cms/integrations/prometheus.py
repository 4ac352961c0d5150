"""A sketch's top keys, total and error bound, as Prometheus gauges."""

import re
from collections.abc import Iterable, Sequence
from datetime import timedelta

from .._api.rate_limiter import RateLimiter
from .._api.request_stats import RequestStats
from ._extras import needs_extra
from ._metrics import ExportOptions, Source, as_labels, check_name, samplers_of

with needs_extra("prometheus", "prometheus_client"):
    from prometheus_client.metrics_core import Metric
    from prometheus_client.registry import Collector

__all__ = ["SketchCollector"]

_METRIC_NAME = re.compile("[a-zA-Z_:][a-zA-Z0-9_:]*")
_LABEL_NAME = re.compile("(?!__)[a-zA-Z_][a-zA-Z0-9_]*")


class SketchCollector(Collector):
    """Gives `{name}_top`, `{name}_events` and `{name}_error_bound` to a registry.

    With `distinct=True` there is `{name}_distinct` too. A `RateLimiter` gives its two sketches,
    as `{name}_admitted` and `{name}_refused`. A `RequestStats` gives `{name}_requests`,
    `{name}_errors`, `{name}_slow` and `{name}_seconds`, all for the same keys, and `{name}_span`.

    They are gauges, because windows, drains and resets lower them. `top` limits the keys listed,
    and `labels` names the items of tuple keys. `last` keeps to the latest seconds of a window.
    `rising`, also in seconds, adds `{name}_rising`: each riser's gain in events a second.
    `above_noise` leaves out keys that may be noise, and adds `{name}_noise`.
    """

    def __init__(
        self,
        sketch: Source | RateLimiter | RequestStats,
        name: str,
        *,
        top: int | None = None,
        labels: Sequence[str] | None = None,
        last: float | timedelta | None = None,
        rising: float | timedelta | None = None,
        above_noise: bool = False,
    ) -> None:
        check_name(name, _METRIC_NAME)
        wanted = ExportOptions(top, last, rising, above_noise)
        self._samplers = samplers_of(sketch, name, wanted, as_labels(labels, _LABEL_NAME))

    def describe(self) -> Iterable[Metric]:
        """The gauges with no samples, which a registry asks for to find clashing names."""
        return [
            self._gauge(name, metric)
            for name, sampler in self._samplers.items()
            for metric in sampler.descriptions
        ]

    def collect(self) -> Iterable[Metric]:
        """The gauges with their samples. A scrape calls this."""
        for name, sampler in self._samplers.items():
            for metric, samples in sampler.read().items():
                gauge = self._gauge(name, metric)
                for value, labels in samples:
                    gauge.add_sample(gauge.name, labels, value)
                yield gauge

    def _gauge(self, name: str, metric: str) -> Metric:
        return Metric(f"{name}_{metric}", self._samplers[name].descriptions[metric], "gauge")
