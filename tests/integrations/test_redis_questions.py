"""Top keys, and the other questions, over a fleet."""

import time
from array import array

import pandas as pd
import pytest

from concurrent_cms import CountMinSketch, SketchError
from concurrent_cms.integrations.prometheus import SketchCollector
from stress.support import Clock

pytestmark = pytest.mark.usefixtures("server")

AUTO = {"counter_bits": "auto"}


@pytest.fixture
def clock():
    return Clock(time.time() // 6 * 6 - 60)  # Redis keeps what is live by its own clock too


def add_until_a_bad_key(sketch):
    with pytest.raises(TypeError, match="had added 2 items"):
        sketch.add_many(iter([7, 7, object(), 7]))


def bursts(name):
    return {f"{name}-{number}": 5 for number in range(100)}


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(
    "options", [{}, AUTO, {**AUTO, "conservative": True}, {**AUTO, "window": None}], ids=str
)
def test_a_steady_leader_is_found_as_it_is_locally(host, clock, path, options, is_shared):
    options = {"epsilon": 0.001, "window": 60, "top": 3, "clock": clock, **options}
    local, reader = CountMinSketch(**options), host(**options)
    writer = host(**options, shared=path if is_shared else None)
    for number in range(10):
        clock.now += 6
        for sketch in local, writer:
            sketch.add("steady", 2)
            sketch.add_many(bursts(number))
        leader = ("steady", 2 * number + 2) if number > 1 else writer.top(1)[0]
        assert writer.top(1) == [leader]
        writer.sync()
        reader.sync()
        assert writer.top(1) == reader.top(1) == [leader]
    assert local.top(1) == [("steady", 20)]
    assert not writer.window or writer.last(30).top(1) == [("steady", 12)]


def test_it_outlasts_compactions_by_a_host_that_never_counts_it(host, clock, connect):
    options = {**AUTO, "epsilon": 0.001, "window": 60, "top": 3, "clock": clock}
    writer, other = host(**options), host(**options)
    for number in range(5):
        clock.now += 6
        writer.add_many({"steady": 2, **bursts(number)})
        writer.sync()
        for batch in range(14):
            other.add_many(bursts((number, batch)))
            other.sync()
    assert len(connect().hget("concurrent-cms:v2:{hits}", "log").split()) < 17
    assert other.top(1) == host(**options).top(1) == [("steady", 10)]


@pytest.mark.parametrize(
    "add",
    [
        lambda sketch: [sketch.increment(7) for _ in range(2)],
        lambda sketch: sketch.try_add(7, 100, 2),
        lambda sketch: sketch.add_many([7, 7]),
        lambda sketch: sketch.add_many([7], iter([2])),
        lambda sketch: sketch.add_many(7 for _ in range(2)),
        lambda sketch: sketch.add_many((7 for _ in range(1)), [2]),
        lambda sketch: sketch.add_many(iter([7, 7])),
        lambda sketch: sketch.add_many(array("q", [7, 7])),
        lambda sketch: sketch.add_many(pd.Series([7], dtype=object), pd.Series([2])),
        add_until_a_bad_key,
    ],
)
def test_every_way_of_adding_can_make_a_leader(host, add):
    sketch = host(**AUTO, top=1)
    for number in range(4):
        add(sketch)
        sketch.add_many(bursts(number))
        sketch.sync()
    assert (host(**AUTO, top=1).top(), sketch.total_count) == ([(7, 8)], 2008)


def test_an_iterator_goes_on_after_a_bad_key(host):
    sketch, keys = host(top=1), iter(["a", [], *["b"] * 1000])
    with pytest.raises(TypeError):
        sketch.add_many(keys)
    sketch.add_many(keys)
    assert (sketch.top(), sketch.total_count) == ([("b", 1000)], 1001)


@pytest.mark.parametrize("options", [{}, AUTO], ids=str)
@pytest.mark.parametrize("last_sync_is_late", [False, True])
def test_a_key_that_leads_only_a_slice_is_found(host, clock, options, last_sync_is_late):
    options = {"epsilon": 0.001, "window": 60, "top": 3, "clock": clock, **options}
    writer, usual = host(**options), dict.fromkeys(range(20), 1000)
    writer.add_many(usual)
    clock.now += 30
    for batch in range(2):
        writer.sync()
        writer.add_many({"riser": 4, **dict.fromkeys(usual, 1), **bursts(batch)})
    clock.now += 6 * last_sync_is_late
    writer.add("later")
    assert writer.last(6).top(1) == [("riser", 8)]
    writer.sync()
    reader = host(**options)
    assert (reader.last(6).top(1), reader.rising(6)[0][0]) == ([("riser", 8)], "riser")


def test_keys_that_redis_has_lost_do_not_keep_a_new_leader_out(host, connect):
    sketch = host(**AUTO, top=1)
    sketch.add_many(dict.fromkeys(range(20), 1000))
    sketch.sync()
    connect().flushall()
    sketch.sync()
    for number in range(4):
        sketch.add_many({"steady": 2, **bursts(number)})
        sketch.sync()
    assert sketch.top() == [("steady", 8)]


@pytest.mark.parametrize("options", [{}, {**AUTO, "distinct": True}], ids=str)
def test_a_fleet_answers_as_one_sketch_would(host, clock, options):
    options = {"epsilon": 0.01, "window": 60, "top": 5, "clock": clock, **options}
    whole, hosts = CountMinSketch(**options), [host(**options), host(**options)]
    for number in range(10):
        clock.now += 6
        for one in hosts:
            events = {"steady": 300, "new": 500 * (number == 9), **dict.fromkeys(range(900), 1)}
            one.add_many(events)
            whole.add_many(events)
        hosts[0].sync()
        if number < 9:  # so that its last counts are still its own
            hosts[1].sync()
    hosts[1].sync()
    hosts[1].add("unsent", 400)
    whole.add("unsent", 400)
    clock.now += 5.9
    fleet, part = hosts[1], hosts[1].last(6)
    assert (type(part), part, part.period) == (CountMinSketch, whole.last(6), whole.last(6).period)
    assert [key for key, _, _ in fleet.rising(6)] == ["new", "unsent"]
    assert (fleet.rising(6), fleet.noise(), fleet.period) == (whole.rising(6), whole.noise(), None)
    assert fleet.top(above_noise=True) == whole.top(above_noise=True)
    ours, theirs = (
        list(SketchCollector(one, "hits", last=6, rising=6, above_noise=True).collect())
        for one in (fleet, whole)
    )
    assert ours == theirs
    with pytest.raises(SketchError, match="at most the window's 60 seconds"):
        fleet.last(61)


def test_a_clock_that_goes_to_and_fro_is_warned_of_once(host, clock, caplog):
    sketch, start = host(window=60, top=1, clock=clock), clock.now
    for back in [0, 20, 10, 30] * 3:
        clock.now = start - back
        sketch.add("a")
        sketch.sync()
    assert caplog.text.count("to and fro") == 1
