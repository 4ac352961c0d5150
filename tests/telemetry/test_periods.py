"""The time that a `Reporter`'s snapshots cover."""

import pytest

from concurrent_cms import CountMinSketch, Reporter, flush
from concurrent_cms._system import process
from stress.support import Clock, fork, succeeds, wait_until

from ..support import run_python

NEVER = 3600


def report_at(moment, sketch, clock):
    clock.now = moment
    sketch.add("a")
    flush()


@pytest.mark.parametrize("window", [None, 600])
def test_each_starts_where_the_last_ended_or_failed(anywhere, window, caplog):
    clock, periods = Clock(100), []

    def callback(snapshot):
        periods.append(snapshot.period)
        if clock.now == 110:
            clock.now = 135  # it is slow
        if clock.now == 150:
            raise OSError

    sketch = anywhere(window=window, clock=clock)
    with Reporter(sketch, callback, NEVER) as reporter:
        for moment in 110, 140, 150, 160:
            report_at(moment, sketch, clock)
        clock.now = 170
        reporter.stop()  # with nothing to report
        clock.now = 175
        reporter.start()
        report_at(180, sketch, clock)
    assert periods == [(100, 110), (110, 140), (140, 150), (140, 160), (160, 180)]
    assert (sketch.period, sketch.drain().period) == (None, None)


def test_by_default_it_is_in_wall_clock_seconds(Sketch):
    periods, before = [], process.wall_time()
    with Reporter(Sketch(0.5), lambda snapshot: periods.append(snapshot.period), 0.001):
        wait_until(lambda: len(periods) > 2)
    starts, ends = zip(*periods, strict=True)
    assert before <= starts[0] < ends[-1] <= process.wall_time()
    assert starts[1:] == ends[:-1]


def test_a_step_back_gives_no_negative_period(Sketch):
    clock, periods = Clock(9000), []
    sketch = Sketch(clock=clock)
    with Reporter(sketch, lambda snapshot: periods.append(snapshot.period), NEVER):
        for moment in 5000, 5010:
            report_at(moment, sketch, clock)
    assert periods == [(5000 - NEVER, 5000), (5000, 5010)]


def test_a_broken_clock_does_not_stop_the_reports_of_a_plain_sketch(Sketch):
    sketch, reports = Sketch(clock=lambda: 1 / 0), []
    with Reporter(sketch, reports.append, NEVER):
        sketch.add("a")
    assert [(one["a"], one.period) for one in reports] == [(1, None)]


@pytest.mark.posix
def test_a_forked_child_starts_at_the_fork():
    clock, periods = Clock(100), []
    sketch = CountMinSketch(clock=clock)

    def child():
        report_at(130, sketch, clock)
        assert periods == [(120, 130)]

    with Reporter(sketch, lambda snapshot: periods.append(snapshot.period), NEVER):
        clock.now = 120
        assert succeeds(fork(child))
        report_at(140, sketch, clock)
    assert periods == [(100, 140)]


@pytest.mark.parametrize(("note", "start"), [(None, 108), (b"", 109), (b"\xff" * 8, 110 - NEVER)])
def test_a_process_that_takes_over_starts_at_the_last_report(path, note, start):
    """The role file holds the last report's time, as a note.

    Without one the period starts when the reporter did, and with a damaged one an interval ago.
    """
    source = """
        import os, sys
        from concurrent_cms import CountMinSketch, Reporter, flush

        sketch = CountMinSketch(shared=sys.argv[1], clock=lambda: 108)
        Reporter(sketch, id, 3600).start()
        sketch.add("a")
        flush()
        os._exit(0)
    """
    run_python(source, path)
    if note is not None:
        path.with_suffix(".reporter").write_bytes(note)
    clock, periods = Clock(109), []
    sketch = CountMinSketch(shared=path, clock=clock)
    sketch.add("meanwhile")
    with Reporter(sketch, lambda snapshot: periods.append(snapshot.period), NEVER):
        report_at(110, sketch, clock)
    assert periods == [(start, 110)]


def test_a_day_with_no_process_and_no_counts_is_not_in_the_next_report(path):
    clock, periods = Clock(), []
    for clock.now in 1000, 87_400:
        sketch = CountMinSketch(shared=path, clock=clock)
        with Reporter(sketch, lambda snapshot: periods.append(snapshot.period), NEVER):
            report_at(clock.now + 10, sketch, clock)
    assert periods == [(1000, 1010), (87_400, 87_410)]
