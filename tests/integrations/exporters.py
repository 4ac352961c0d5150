"""Each gives a function that scrapes, and lists the samples as (metric, labels, value)."""

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from prometheus_client import CollectorRegistry, exposition, parser
from prometheus_client.openmetrics import exposition as open_exposition
from prometheus_client.openmetrics import parser as open_parser

from concurrent_cms.integrations.otel import observe_sketch
from concurrent_cms.integrations.prometheus import SketchCollector


def prometheus(sketch, *, formats=(exposition, parser), **options):
    registry = CollectorRegistry()
    registry.register(SketchCollector(sketch, "hits", **options))

    def scrape():
        text = formats[0].generate_latest(registry).decode()
        families = formats[1].text_string_to_metric_families(text)
        return [(s.name[5:], s.labels, s.value) for family in families for s in family.samples]

    return scrape


def openmetrics(sketch, **options):
    return prometheus(sketch, formats=(open_exposition, open_parser), **options)


def otel(sketch, **options):
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    observe_sketch(sketch, "hits", meter=provider.get_meter("test"), **options)

    def scrape():
        metrics = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
        return [
            (m.name[5:], dict(p.attributes), p.value) for m in metrics for p in m.data.data_points
        ]

    return scrape


EXPORTERS = prometheus, openmetrics, otel
