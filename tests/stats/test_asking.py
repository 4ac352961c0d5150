import itertools
import random

import pytest

from concurrent_cms import CountMinSketch, IncompatibleSketchError, RequestStats, SketchError
from concurrent_cms._model.row import MEASURES
from stress import floods
from stress.streams import zipf
from stress.support import Clock, resident_bytes

from .traffic import keys, measures, serve


def test_a_key_earns_its_row_by_any_one_measure(stats):
    for number in range(500):
        serve(stats, number, 20, seconds=0.001)
    serve(stats, "busy", 99, seconds=0.001)
    serve(stats, "failing", 17, errors=12)
    serve(stats, "slow", 5, seconds=1.5)
    serve(stats, "costly", 19, seconds=0.9)
    leaders = [stats.top(1, by=by)[0] for by in MEASURES]
    assert [(row.key, *measures(row)) for row in leaders] == [
        ("busy", 99, 0, 0, 0.099),
        ("failing", 17, 12, 0, 0.17),
        ("slow", 5, 0, 5, 7.5),
        ("costly", 19, 0, 0, 17.1),
    ]
    assert keys(stats.top(by="errors")) == ["failing"]
    assert [len(stats.top(*n)) for n in ([0], [], [10**30])] == [0, 20, 100]


def test_a_young_table_has_the_right_rate(stats, clock):
    clock.now = 3000
    stats.record("first")
    assert stats.total().rate * stats.total().span == 1  # with no time to divide by
    for _ in range(30):
        serve(stats, "key", 100)
        clock.now += 1
    assert stats.row("key").rate == stats.row("key", last=240).rate == 100


def test_last_keeps_to_its_slices_and_the_window_expires(stats, clock):
    serve(stats, "old", 9, errors=9)
    clock.now += 200  # to the start of the seventh slice after
    serve(stats, "new", 4, seconds=2, errors=3)
    clock.now += 5
    assert [(row.key, row.span) for row in stats.top(by="errors")] == [("old", 215), ("new", 215)]
    assert stats.top(by="errors", last=60) == [stats.row("new", last=60)]
    assert (measures(stats.total(last=60)), stats.total(last=60).span) == ((4, 3, 4, 8), 65)
    assert stats.total(last=300) == stats.total()
    assert measures(stats.row("old", last=60)) == (0, 0, 0, 0)
    clock.now += 120
    assert (keys(stats.top()), stats.total().span) == (["new"], 125)


def test_above_noise_needs_both_the_measure_and_the_requests(stats):
    serve(stats, "once, for a long time", 1, seconds=500)
    serve(stats, "busy, with two errors", 50, errors=2)
    serve(stats, "failing", 3, errors=3)
    assert keys(stats.top(by="errors", above_noise=True)) == ["failing"]
    assert keys(stats.top(1, by="seconds", above_noise=True)) == ["busy, with two errors"]


@pytest.mark.parametrize("slices", [6, 11])
def test_each_measure_has_its_own_risers_on_the_baseline_of_requests(stats, clock, slices):
    chance = random.Random(0)
    for age in reversed(range(slices)):
        clock.now, seconds = 320 - 30 * age, 30 if age else 20
        for key in [*"abc"] * 3 * seconds:
            stats.record(key, chance.expovariate(100))
        if age == 2:  # the first error of all
            stats.record("a", error=True)
        if age < 2:
            serve(stats, "surging", 2 * seconds, seconds=0)
            serve(stats, "a", seconds // 2, seconds=0, errors=seconds)
            serve(stats, "b", seconds // 5, seconds=5)
    assert stats.rising(30) == [("surging", 2, 0)]
    assert stats.rising(30, by="errors") == [("a", 0.5, pytest.approx(1 / 30 / (slices - 2)))]
    assert stats.rising(30, by="slow") == [("b", 0.2, 0)]
    assert stats.rising(30, by="seconds") == [
        ("b", pytest.approx(1.03, abs=0.01), pytest.approx(0.03, abs=0.01))
    ]
    assert stats.rising(30, 0) == []


def test_a_first_start_has_true_recent_rates(stats, clock):
    serve(stats, "key", 100)
    assert stats.rising(60) == [("key", 10, 0)]


def test_a_slice_that_ends_during_rising_makes_no_false_figure(clock):
    def answer(readings_before_the_end):
        clock.now, times = 0, iter(())
        stats = RequestStats(memory=2**18, clock=lambda: next(times, clock.now))
        for clock.now in range(0, 330, 30):
            serve(stats, "key", 30 if clock.now < 240 else 300)
        clock.now, times = 330, itertools.repeat(329.99999, readings_before_the_end)
        ((_, recent, earlier),) = stats.rising(60)
        return round(recent, 3), round(earlier, 3)

    assert set(map(answer, range(12))) == {(10, 1), (10, 2.125)}


@pytest.mark.unsanitized
def test_a_million_one_off_keys_hide_nobody():
    flooded = floods.flooded(zipf(100_000), 10**6)
    for by in "requests", "seconds":
        rows = flooded.stats.top(by=by)
        assert len(rows) == 20
        assert max(max(flooded.excess(row)) for row in rows) < 0.01
    assert flooded.stats.top(1, by="errors")[0].key == floods.FAILING_TENANT
    assert flooded.stats.total().requests == 1_110_000


def test_a_keys_requests_bound_its_other_measures(clock):
    def make(name):
        width = 1000 if name == "requests" else 1
        return CountMinSketch.from_dimensions(width, 1, window=300, top=1, clock=clock)

    stats = RequestStats.from_sketches(make)
    serve(stats, "other", 5, seconds=100, errors=5)
    clock.now += 60
    stats.record("key", 1)
    assert measures(stats.row("key")) == (1, 1, 1, 1)  # time only in slices with a request
    assert measures(stats.row("unseen")) == (0, 0, 0, 0)


@pytest.mark.parametrize(("flood", "seed"), [(80_000, 2), (200_000, 6), (300_000, 9)])
def test_one_off_keys_stay_out_where_the_noise_is_about_to_rise_by_one(flood, seed, monkeypatch):
    monkeypatch.setattr("secrets.randbits", lambda _: seed)
    stats = RequestStats(memory=2**22, clock=(clock := Clock(0)))
    requests = stats._cms_sketches["requests"]
    for clock.now in range(0, 300, 30):
        requests.add_many(range(clock.now * flood, clock.now * flood + flood // 10))
    assert requests.top(above_noise=True) != []  # which shows that this is such a case
    assert stats.top(above_noise=True) == []


@pytest.mark.posix
@pytest.mark.unsanitized
def test_memory_is_flat():
    stats = RequestStats(memory=2**20, clock=Clock())

    def flood(keys):
        for key in keys:
            stats.record(key, 2.0, error=True)
        stats.top()

    flood(range(50_000))
    before = resident_bytes()
    flood(range(50_000, 350_000))
    assert resident_bytes() - before < 2**20


ONE = CountMinSketch(window=60, top=5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (ONE, TypeError, "make must be a function"),
        (str, TypeError, r"make\('requests'\) must be a sketch"),
        (lambda _: CountMinSketch(top=5), SketchError, "window=seconds"),
        (lambda _: CountMinSketch(window=60), SketchError, "top=k"),
        (lambda n: CountMinSketch(window=len(n), top=5), IncompatibleSketchError, "one window"),
        (lambda _: ONE, SketchError, "of its own"),
        (lambda _: CountMinSketch(window=60, top=5, shared="one"), SketchError, "of its own"),
        (lambda _: CountMinSketch(window=6, top=5, counter_bits=32), SketchError, "at 4294.97 s"),
    ],
)
def test_sketches_that_would_give_a_wrong_table_are_refused(
    make, error, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        RequestStats.from_sketches(make)
