import dataclasses
import math
import pickle
import time
from collections import Counter
from datetime import timedelta

import numpy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, RequestStats, Row, SketchError
from concurrent_cms._model.row import MEASURES
from stress.support import Clock

from .traffic import keys, measures, serve


def test_a_row_has_all_four_measures_and_what_follows_from_them(stats):
    stats.record("acme", 0.25)
    stats.record("acme", 1)  # which is not more than `slow`
    stats.record("acme", timedelta(seconds=2), error=True)
    stats.record("acme", numpy.float32(0.75))
    stats.record("acme")
    row = stats.row("acme")
    assert row == Row("acme", requests=5, errors=1, slow=1, seconds=4.0, span=10.0)
    assert (row.rate, row.error_ratio, row.mean_seconds) == (0.5, 0.2, 0.8)
    assert stats.top() == [row] == [pickle.loads(pickle.dumps(row))]
    assert stats.total() == dataclasses.replace(row, key=None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        row.requests = 0


def test_with_no_requests_everything_is_zero(stats):
    for row in stats.total(), stats.row("nobody", last=60):
        assert (*measures(row), row.span, row.rate, row.error_ratio, row.mean_seconds) == (0,) * 8
    assert stats.top(above_noise=True) == stats.top(last=1) == stats.rising(60) == []


def test_times_are_rounded_to_the_nearest_microsecond(stats_of):
    stats = stats_of(slow=timedelta(0))
    for seconds in 0.0000014, 0.0000016, 0.07, 0.0:
        stats.record("key", seconds)
    assert measures(stats.total()) == (4, 0, 3, 0.070003)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        *(
            (lambda stats, bad=bad: stats.record("key", bad, error=True), SketchError)
            for bad in (-1e-9, -1, math.inf, math.nan, 10**400, 2e9, timedelta(seconds=-1))
        ),
        *((lambda stats, bad=bad: stats.record("k", bad), TypeError) for bad in ("1", None, True)),
        (lambda stats: stats.record(["key"], 2, error=True), TypeError),
        (lambda stats: stats.record("key", error=numpy.zeros(2)), ValueError),
        (lambda stats: stats.time(["key"]), TypeError),
        (lambda stats: stats.top(by="latency"), SketchError),
        (lambda stats: stats.top(-1), SketchError),
        (lambda stats: stats.top(above_noise=1), TypeError),
        (lambda stats: stats.total(last=301), SketchError),
        (lambda stats: stats.rising(271), SketchError),
        (lambda stats: stats.rising(60, by=None), TypeError),
    ],
)
def test_bad_input_is_an_error_that_records_nothing(call, error):
    stats = RequestStats(memory=2**16)
    with pytest.raises(error):
        call(stats)
    assert [sketch.total_count for sketch in stats._cms_sketches.values()] == [0] * 4


@pytest.mark.parametrize(
    "options",
    [{"window": None}, {"slow": -1}, {"memory": 2**16 - 1}, {"mode": -1}, {"clock": 5}],
    ids=str,
)
def test_a_bad_option_is_named_and_makes_no_folder(options, path):
    with pytest.raises((SketchError, TypeError), match=min(options)):
        RequestStats(shared=path, **options)
    assert not path.exists()


def test_a_block_is_timed_and_only_an_exception_is_an_error(stats):
    with stats.time("fine"):
        time.sleep(0.02)
    for raised in KeyError, KeyboardInterrupt:
        with pytest.raises(raised), stats.time(raised.__name__):
            raise raised
    assert 0.02 <= stats.row("fine").seconds < 30
    assert {row.key: measures(row)[:2] for row in stats.top()} == {
        "fine": (1, 0),
        "KeyError": (1, 1),
        "KeyboardInterrupt": (1, 0),
    }


def test_reset_forgets_every_measure(stats):
    serve(stats, "key", 3, seconds=2, errors=3)
    stats.reset()
    stats.record("key")
    assert measures(stats.row("key")) == measures(stats.total()) == (1, 0, 0, 0)


def test_the_counters_fit_the_memory_and_the_seed_is_secret():
    first, second = (RequestStats()._cms_sketches for _ in range(2))
    assert 0.99 * 2**24 < sum(sketch.nbytes for sketch in first.values()) <= 2**24
    assert first["errors"] != second["errors"]


def test_a_request_that_straddles_the_end_of_a_slice_is_kept_whole(stats_of):
    readings = iter([29.9])
    stats = stats_of(clock=lambda: next(readings, 30.1))
    stats.record("key", 2, error=True)
    assert stats._cms_sketches["requests"].history("key")[-2:] == [1, 0]
    assert measures(stats.row("key")) == (1, 1, 1, 2)
    assert measures(stats.row("key", last=30)) == (1, 1, 1, 2)


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 40),
            st.sampled_from([0, 0.001, 0.5, 3]),
            st.booleans(),
            st.sampled_from([0, 0, 0, 0.4, 1, 3]),
        ),
        max_size=120,
    ),
    st.sampled_from([None, 1, 4]),
)
def test_no_measure_is_too_low_however_crowded(Sketch, events, last):
    clock, past = Clock(0.5), []
    options = {"counter_bits": "auto", "conservative": True, "window": 10, "top": 3}
    stats = RequestStats.from_sketches(
        lambda _: Sketch.from_dimensions(1, 2, clock=clock, **options)
    )
    for key, seconds, error, pause in events:
        clock.now += pause
        stats.record(key, seconds, error=error)
        past.append((int(clock.now), key, (1, error, seconds > 1, seconds)))
    truth = {name: Counter() for name in MEASURES}
    for tick, key, values in past:
        for name, value in zip(MEASURES, values, strict=True):
            truth[name][key] += value * (tick >= int(clock.now) - (last or 10))
    assert measures(stats.total(last=last)) == pytest.approx([c.total() for c in truth.values()])
    for row in *(stats.row(key, last=last) for key in range(41)), *stats.top(last=last):
        assert max(row.errors, row.slow) <= row.requests
        assert all(getattr(row, name) >= truth[name][row.key] - 1e-9 for name in MEASURES)


def test_a_step_back_of_the_clock_loses_nothing(stats, clock):
    stats.record("key", 2, error=True)
    for step in 150, -90, 30:
        clock.now += step
        stats.record("other")
    assert measures(stats.row("key")) == (1, 1, 1, 2)


LONG_KEYS = "x" * 600 + "a", "x" * 600 + "b", ("y" * 600, "/cart"), b"\xff" * 600


@pytest.mark.parametrize(
    ("stats_of", "options"),
    [
        *((kind, None) for kind in ("native", "locked", "shared")),
        ("native", {"seed": "random"}),
        ("native", {"hash": "fnv1a"}),
    ],
    indirect=["stats_of"],
    ids=str,
)
@pytest.mark.parametrize("last", [None, 60])
def test_a_key_that_is_too_long_to_keep_still_has_its_whole_row(stats, options, last):
    if options:
        stats = RequestStats.from_sketches(lambda _: CountMinSketch(window=300, top=9, **options))
    for number, key in enumerate(LONG_KEYS):
        serve(stats, key, 9 - number, seconds=2, errors=5 - number)
    expected = [(9 - n, 5 - n, 9 - n, 18 - 2 * n) for n in range(4)]
    for by in MEASURES:
        rows = stats.top(by=by, last=last)
        assert list(map(measures, rows)) == expected
        assert len(set(keys(rows))) == 4
    assert [stats.row(key) for key in LONG_KEYS] == [
        Row(key, *one, pytest.approx(rows[0].span, abs=30))
        for key, one in zip(LONG_KEYS, expected, strict=True)
    ]
