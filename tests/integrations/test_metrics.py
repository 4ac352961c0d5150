import ast
import itertools

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.metrics.view import View

from concurrent_cms import CountMinSketch, RateLimiter, SketchError
from concurrent_cms.integrations.otel import observe_sketch
from concurrent_cms.integrations.prometheus import SketchCollector
from stress.support import repeating

from ..support import native_only
from .exporters import EXPORTERS, otel


@pytest.fixture(params=EXPORTERS)
def export(request):
    return request.param


def test_top_keys_total_and_bound_are_exported(Sketch, export):
    sketch = Sketch(top=5)
    scrape = export(sketch, top=2)
    sketch.add_many({"/a": 700, 404: 200, "/c": 100})
    assert scrape() == [
        ("top", {"key": "/a", "type": "str"}, 700),
        ("top", {"key": "404", "type": "int"}, 200),
        ("events", {}, 1000),
        ("error_bound", {}, 1),
    ]


def test_a_sketch_without_top_keys_exports_the_rest(Sketch, export):
    assert export(Sketch())() == [("events", {}, 0), ("error_bound", {}, 0)]


def test_the_distinct_count_is_exported_when_it_is_on(Sketch, export):
    sketch = Sketch(0.5, counter_bits="auto", distinct=True)
    sketch.add_many(["a", "b", "a", "c"])
    assert export(sketch)() == [("events", {}, 4), ("error_bound", {}, 2), ("distinct", {}, 3)]


@native_only
def test_awkward_keys_stay_text_and_apart(Sketch, export):
    keys = [
        'a"} 1',
        "a\nb 2",
        r"'a\nb 2'",
        "\r\0\x1b",
        "\\",
        b"\xff",
        r"b'\xff'",
        "\udcff",
        1,
        "1",
        None,
        "None",
        (1,),
        "(1,)",
        "",
        "é",
    ]
    sketch = Sketch(top=50)
    sketch.add_many(keys, range(len(keys), 0, -1))
    labels = [labels for name, labels, _ in export(sketch)() if name == "top"]
    assert all(label["key"].isprintable() for label in labels)
    assert [x["key"] if x["type"] == "str" else ast.literal_eval(x["key"]) for x in labels] == keys


@native_only
def test_the_items_of_tuple_keys_become_labels(Sketch, export):
    sketch = Sketch(top=10)
    keys = [("acme", "/cart"), (1, "/"), ("1", "/"), ("a\n", '"} 1'), ("acme",), "acme", ("", "")]
    sketch.add_many(keys, range(len(keys), 0, -1))
    scraped = export(sketch, labels=("tenant", "route"))()
    assert [labels for name, labels, _ in scraped if name == "top"] == [
        {"tenant": "acme", "route": "/cart"},
        {"tenant": "1", "route": "/", "type": "int,str"},
        {"tenant": "1", "route": "/"},
        {"tenant": r"'a\n'", "route": '"} 1', "type": "escaped,str"},
        {"key": "('acme',)", "type": "tuple"},
        {"key": "acme", "type": "str"},
        {"tenant": "", "route": ""},
    ]


@pytest.mark.parametrize(
    "labels",
    [(), ("a", "a"), ("key",), ("a", "type"), ("a b",), ("__a",), ("",), ("a\n",)],
    ids=str,
)
def test_a_bad_label_name_is_refused_at_once(export, labels):
    with pytest.raises(SketchError, match="label"):
        export(CountMinSketch(), labels=labels)


@pytest.mark.parametrize("labels", ["tenant", (1,), {"a", "b"}], ids=type)
def test_so_are_labels_of_a_wrong_type(export, labels):
    with pytest.raises(TypeError, match="label"):
        export(CountMinSketch(), labels=labels)


def test_a_limiter_exports_its_two_sketches(export):
    limiter = RateLimiter(2, per=3600)
    scrape = export(limiter, labels=["tenant"])
    [limiter.hit(("acme",)) for _ in range(5)]
    assert [(name.replace(".", "_"), *rest) for name, *rest in scrape() if "bound" not in name] == [
        ("admitted_top", {"tenant": "acme"}, 2),
        ("admitted_events", {}, 2),
        ("refused_top", {"tenant": "acme"}, 3),
        ("refused_events", {}, 3),
    ]


@native_only
def test_a_key_that_imitates_a_truncated_one_gives_no_duplicate(Sketch, export):
    sketch = Sketch(top=5)
    sketch.add(7**2000, 2)
    sketch.add(sketch.top()[0][0])
    assert [value for name, _, value in export(sketch)() if name == "top"] == [2]


@native_only
def test_the_number_of_series_stays_bounded(Sketch, export):
    sketch = Sketch(top=3)
    scrape = export(sketch)
    for number in range(1, 40):
        sketch.add_many({f"{number}-{n}": number for n in range(20)})
        assert len(scrape()) == 5


@pytest.mark.usefixtures("eager_switching")
def test_one_scrape_reads_one_snapshot(Sketch, export):
    sketch = Sketch(0.5, top=1)
    sketch.add("a")
    scrape = export(sketch)
    with repeating(lambda: sketch.add("a")):
        for _ in range(50):
            top, events, bound = (value for _, _, value in scrape())
            assert top == events == 2 * bound


def test_a_window_is_exported_as_it_expires(Sketch, export, clock):
    sketch = Sketch(0.5, top=2, window=60, clock=clock)
    scrape, seen = export(sketch), []
    for key, count in ("a", 8), ("b", 2), ("b", 0), ("b", 0):
        sketch.add(key, count)
        clock.now += 40
        seen.append([value for _, _, value in scrape()])
    assert seen == [[8, 8, 4], [2, 2, 1], [0, 0], [0, 0]]


def test_a_scrape_reads_the_clock_once_however_fast_it_runs(Sketch, export):
    ticks = itertools.count()
    sketch = Sketch(0.5, top=1, window=100, slices=100, clock=lambda: next(ticks))
    scrape = export(sketch)
    for _ in range(200):
        sketch.add("a")
    assert [value for _, _, value in scrape()] == [100, 100, 50]


@native_only
def test_a_bad_metric_name_is_refused(Sketch):
    with pytest.raises(SketchError, match="name must match"):
        SketchCollector(Sketch(), "hits\n")


@pytest.mark.parametrize("name", ["", "9lives", "two words", "ünï", "x" * 250])
@native_only
def test_an_invalid_otel_name_is_refused_at_once(Sketch, name):
    with pytest.raises(SketchError, match="name must match"):
        observe_sketch(Sketch(), name)


@native_only
def test_a_second_otel_sketch_of_one_name_is_warned_of(Sketch, caplog):
    meters = [MeterProvider(shutdown_on_exit=False).get_meter("shop") for _ in range(2)]
    for meter in meters:
        observe_sketch(Sketch(), "hits", meter=meter)
    assert caplog.messages == []
    observe_sketch(Sketch(), "hits", meter=meters[0])
    assert "already observed as 'hits'" in caplog.text


@pytest.mark.parametrize("limit", [None, 10_000])
def test_otel_warns_before_its_top_keys_overflow(caplog, limit):
    sketch, reader = CountMinSketch(top=100), InMemoryMetricReader()
    views = [View(instrument_name="hits.top", aggregation_cardinality_limit=limit)]
    provider = MeterProvider([reader], views=views, shutdown_on_exit=False)
    observe_sketch(sketch, "hits", meter=provider.get_meter("shop"))
    warned_at, overflowed_at = None, None
    for scrape in range(22):
        sketch.reset()
        sketch.add_many(range(100 * scrape, 100 * scrape + 100))
        if "otel.metric.overflow" in reader.get_metrics_data().to_json():
            overflowed_at = overflowed_at or scrape
        warned_at = warned_at or (caplog.messages and scrape)
    assert (warned_at, overflowed_at, len(caplog.messages)) == (14, None if limit else 20, 1)


@native_only
def test_a_long_item_is_cut_and_the_labels_stay(Sketch, export):
    sketch = Sketch(top=5)
    sketch.add_many(
        {("acme", "/" + "x" * 600): 3, ("acme", "/" + "x" * 700): 2, ("y" * 600, "/"): 1}
    )
    found = [labels for name, labels, _ in export(sketch, labels=("tenant", "route"))() if labels]
    assert [
        {name: text.partition("...[truncated ")[0] for name, text in one.items()} for one in found
    ] == [
        *[{"tenant": "acme", "route": "/" + "x" * 498}] * 2,
        {"tenant": "y" * 502, "route": "/"},
    ]


@pytest.fixture
def incident(Sketch, clock):
    sketch = Sketch(0.5**7, 0.1, counter_bits="auto", top=5, window=10, clock=clock)
    for _ in range(10):
        sketch.add(("steady", "/"), 100)
        clock.now += 1
    sketch.add_many({("new", "/cart"): 27, "rare": 1})
    return sketch


def test_the_latest_seconds_risers_and_noise_are_exported(incident, export):
    scrape = export(incident, labels=("tenant", "route"), last=1, rising=1, above_noise=True)
    assert scrape() == [
        ("top", {"tenant": "steady", "route": "/"}, 100),
        ("top", {"tenant": "new", "route": "/cart"}, 27),
        ("events", {}, 128),
        ("error_bound", {}, 1),
        ("rising", {"tenant": "new", "route": "/cart"}, 27),
        ("noise", {}, 0),
    ]


def test_every_gauge_is_from_one_moment_however_fast_the_clock_runs(Sketch, export):
    ticks = itertools.count()
    options = {"counter_bits": "auto", "top": 1, "window": 20, "slices": 20}
    sketch = Sketch(0.5, clock=lambda: next(ticks), **options)
    scrape = export(sketch, last=5, rising=5)
    sketch.add("a", 100)
    sketch.add("a", 100)
    next(ticks), next(ticks)
    assert [value for _, _, value in scrape()] == [200, 200, 100, 40]


def test_a_gain_is_the_difference_of_the_rates(incident, export):
    incident.add(("steady", "/"), 400)
    risers = [value for name, _, value in export(incident, rising=1, top=1)() if name == "rising"]
    assert risers == [400]


def test_a_flood_makes_no_series(export):
    sketch = CountMinSketch(counter_bits="auto", conservative=True, window=60, top=10)
    scrape = export(sketch, rising=6, above_noise=True)
    sketch.add_many(range(200_000))
    assert [(name, labels) for name, labels, value in scrape() if value] == [
        (name, {}) for name in ("events", "error_bound", "noise")
    ]


def test_a_subclass_with_its_own_top_is_not_given_new_keywords(Sketch, export):
    class Mine(Sketch):
        noise = "loud"

        def top(self, n=None):
            return []

    sketch = Mine(0.5, 0.5, top=1, counter_bits="auto")
    assert export(sketch, above_noise=True)()[-1] == ("noise", {}, 0)


@pytest.mark.parametrize(
    ("options", "keywords", "error", "message"),
    [
        ({"window": None}, {"last": 1}, SketchError, "last= needs a sketch made with window"),
        ({}, {"last": 61}, SketchError, "last= can go back at most"),
        ({"top": 0}, {"rising": 1}, SketchError, "rising= needs a sketch made with top"),
        ({}, {"rising": 60}, SketchError, "rising= of 60 seconds leaves no slice"),
        ({}, {"rising": True}, TypeError, "rising= must be a number"),
        ({}, {"above_noise": 1}, TypeError, "above_noise must be True or False"),
    ],
)
def test_a_bad_question_is_refused_at_once(export, options, keywords, error, message):
    with pytest.raises(error, match=message):
        export(CountMinSketch(**{"window": 60, "top": 1} | options), **keywords)


def test_otel_warns_of_too_many_risers_too(caplog):
    sketch = CountMinSketch(counter_bits="auto", window=60, top=800)
    scrape = otel(sketch, rising=6)
    for start in 0, 800:
        sketch.reset()
        sketch.add_many(dict.fromkeys(range(start, start + 800), 20))
        scrape()
    assert [message.split()[0] for message in caplog.messages] == ["hits.top", "hits.rising"]
