"""A sketch's top keys, total and error bound, as Prometheus gauges."""

import re
from collections.abc import Iterable

from .._model.checks import shown, wrong_type
from .._model.errors import SketchError
from ._extras import needs_extra
from ._metrics import Sampler, Source

with needs_extra("prometheus", "prometheus_client"):
    from prometheus_client.metrics_core import Metric
    from prometheus_client.registry import Collector

__all__ = ["SketchCollector"]

_METRIC_NAME = re.compile("[a-zA-Z_:][a-zA-Z0-9_:]*")


class SketchCollector(Collector):
    """Gives `{name}_top`, `{name}_events` and `{name}_error_bound` to a registry.

    With `distinct=True` there is `{name}_distinct` too.

    They are gauges, because windows, drains and resets lower them. `top` limits the keys listed.
    """

    def __init__(self, sketch: Source, name: str, *, top: int | None = None) -> None:
        if not isinstance(name, str):
            raise wrong_type("name", "a string", name)
        if not _METRIC_NAME.fullmatch(name):
            raise SketchError(f"name must match {_METRIC_NAME.pattern}, not {shown(name)}")
        self._sampler, self._name = Sampler(sketch, top), name

    def describe(self) -> Iterable[Metric]:
        """The gauges with no samples, which a registry asks for to find clashing names."""
        return [self._gauge(metric) for metric in self._sampler.descriptions]

    def collect(self) -> Iterable[Metric]:
        """The gauges with their samples, all read from one moment. A scrape calls this."""
        for metric, samples in self._sampler.read().items():
            gauge = self._gauge(metric)
            for value, labels in samples:
                gauge.add_sample(gauge.name, labels, value)
            yield gauge

    def _gauge(self, metric: str) -> Metric:
        return Metric(f"{self._name}_{metric}", self._sampler.descriptions[metric], "gauge")
