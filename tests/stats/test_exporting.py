from collections import defaultdict

import pytest

from concurrent_cms import RequestStats, SketchError
from concurrent_cms._api.stats_reading import Reading
from concurrent_cms._model.row import MEASURES
from stress.incident import find_program

from ..integrations.exporters import EXPORTERS, prometheus
from ..support import ROOT, run
from .traffic import serve

OTHER = "other", "other"

on_one_kind_of_table = pytest.mark.parametrize("stats_of", ["native"], indirect=True)


@pytest.fixture(params=EXPORTERS)
def export(request):
    return request.param


def table(samples):
    """Each series' four measures by its labels' values, and then the gauges with no labels."""
    rows, rest = defaultdict(list), {}
    for metric, labels, value in samples:
        if metric in MEASURES:
            rows[tuple(labels[name] for name in sorted(labels))].append(value)
        else:
            rest[(metric, *labels.values())[:2]] = value
    return rows, rest


def test_every_measure_has_the_same_keys_and_sums_to_the_total(stats, export):
    scrape = export(stats, top=1)
    assert table(scrape()) == ({OTHER: [0, 0, 0, 0]}, {("span",): 0})
    serve(stats, "busy", 90)
    serve(stats, "second", 80, errors=2)
    serve(stats, "other", 17, errors=12)
    serve(stats, 7, 4, seconds=2)
    serve(stats, "once", 1, seconds=60, errors=1)
    assert table(scrape()) == (
        {
            ("busy", "str"): [90, 0, 0, 0.9],
            ("other", "str"): [17, 12, 0, 0.17],
            ("7", "int"): [4, 0, 4, 8],
            OTHER: [81, 3, 1, 60.8],
        },
        {("span",): 10},
    )


@on_one_kind_of_table
def test_the_default_is_twenty_of_each_and_none_can_be_asked_for(stats, export):
    for key in range(30):
        serve(stats, key, 3 + key)
    assert len(table(export(stats)())[0]) == 21
    assert table(export(stats, top=0)())[0] == {OTHER: [525, 0, 0, 5.25]}
    with pytest.raises(SketchError, match="last="):
        export(stats, last=301)


def test_last_rising_noise_and_labels(stats, clock, export):
    scrape = export(stats, last=30, rising=30, above_noise=True, labels=("route", "tenant"))
    for _ in range(11):
        clock.now += 30
        serve(stats, ("/", "acme"), 30)
    serve(stats, "new", 80, seconds=0.5)
    assert table(scrape()) == (
        {("new", "str"): [80, 0, 0, 40], ("/", "acme"): [60, 0, 0, 0.6], OTHER: [0, 0, 0, 0]},
        {("span",): 40, ("rising", "new"): 2, ("noise",): 0},
    )


def test_requests_that_are_under_way_give_other_no_errors_of_its_own(stats, monkeypatch):
    def meanwhile(reading):
        stats._cms_sketches["errors"].add("key")  # the rest of a request that its row has
        return total(reading)

    serve(stats, "key", 9)
    total = Reading.total
    monkeypatch.setattr(Reading, "total", meanwhile)
    assert table(prometheus(stats)())[0][OTHER] == [0, 0, 0, 0]


@on_one_kind_of_table
def test_keys_stay_text(stats, export):
    for key in "\ud800", "\x1b[2J", 'a"} 1\nb\\', b"\xff":
        serve(stats, key, 3)
    assert set(table(export(stats)())[0]) == {
        (r"'\ud800'", "escaped"),
        (r"'\x1b[2J'", "escaped"),
        (r"""'a"} 1\nb\\'""", "escaped"),
        (r"b'\xff'", "bytes"),
        OTHER,
    }


def test_a_flood_of_one_off_keys_makes_no_series(clock):
    stats = RequestStats(memory=2**20, clock=clock)
    for key in range(60_000):
        clock.now += 0.005
        stats.record(key, key % 5, error=key % 2)
    serve(stats, "failing", 50, errors=40)
    for options in {}, {"last": 60, "rising": 60}:
        rows, rest = table(prometheus(stats, **options)())
        assert set(rows) == {("failing", "str"), OTHER}
        assert set(rest) <= {("span",), ("rising", "failing")}


@pytest.mark.posix
def test_the_alert_rules_pass_their_tests():
    run(find_program("promtool"), "test", "rules", ROOT / "tests/stats/alerts.yml")
