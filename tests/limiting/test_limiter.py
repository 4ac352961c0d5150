import copy
import dataclasses
import gc
import math
import pickle
import weakref
from datetime import timedelta

import pytest

from concurrent_cms import CountMinSketch, Decision, RateLimiter, SketchError
from stress.support import fork, in_threads, succeeds

SMALL = 64 * 1024


def test_a_decision_says_where_the_client_stands(limiter_of, clock):
    clock.now = 600
    limiter = limiter_of(3)
    decisions = [limiter.hit("key") for _ in range(4)]
    assert [(bool(d), d.limit, d.remaining) for d in decisions] == [
        (True, 3, 2),
        (True, 3, 1),
        (True, 3, 0),
        (False, 3, 0),
    ]
    assert (decisions[3].retry_after, decisions[3].reset_after) == pytest.approx((60, 70))


def test_a_decision_is_a_frozen_value(limiter_of):
    decision = limiter_of(1).hit("key", 2)
    assert decision == Decision(False, 1, 1, math.inf, 0) == pickle.loads(pickle.dumps(decision))
    assert not isinstance(decision, tuple)
    with pytest.raises(dataclasses.FrozenInstanceError):
        decision.allowed = True


def test_refused_hits_spend_nothing_and_are_listed(limiter_of):
    limiter = limiter_of(5)
    for key, cost in ("busy", 4), ("busy", 4), ("busy", 4), ("busy", 1), ("quiet", 1):
        limiter.peek(key, cost)
        limiter.hit(key, cost)
    assert limiter.admitted.top() == [("busy", 5), ("quiet", 1)]
    assert limiter.refused.top() == [("busy", 2)]


@pytest.mark.usefixtures("eager_switching")
def test_threads_get_exactly_the_limit(limiter_of):
    limiter = limiter_of(2000)
    passed = in_threads(8, lambda _: sum(limiter.hit("key").allowed for _ in range(500)))
    assert (sum(passed), limiter.refused["key"]) == (2000, 2000)


@pytest.mark.posix
def test_processes_get_exactly_the_limit(path, clock):
    def work():
        limiter = RateLimiter(150_000, memory=SMALL, shared=path, clock=clock)
        for _ in range(50_000):
            limiter.hit("key")

    assert all(map(succeeds, [fork(work) for _ in range(4)]))
    limiter = RateLimiter(150_000, memory=SMALL, shared=path, clock=clock)
    assert (limiter.admitted["key"], limiter.refused["key"]) == (150_000, 50_000)


def test_decisions_that_are_kept_do_not_change(clock):
    limiter = RateLimiter(3, memory=SMALL, clock=clock)
    first = limiter.hit("key")
    later = [limiter.hit(key="key", cost=1).remaining for _ in range(3)]
    assert (first.remaining, later) == (2, [1, 0, 0])


def test_refusals_are_stamped_with_their_own_time(clock):
    limiter = RateLimiter(0, memory=SMALL, clock=clock)
    for hits in 3, 2:
        clock.now += 15
        for _ in range(hits):
            limiter.hit(("key", 1))
    assert limiter.refused.history(("key", 1)) == [0, 0, 0, 3, 2]
    assert limiter.refused.top() == [(("key", 1), 5)]


def test_it_picks_its_own_options():
    first, second = (RateLimiter(1, timedelta(hours=1), memory=SMALL).admitted for _ in range(2))
    assert (first.counter_bits, first.conservative, first.window) == ("auto", True, 3600)
    assert 0.99 * SMALL < first.nbytes <= SMALL
    assert first != second  # their seeds differ


def test_a_new_limit_keeps_the_counts_and_other_changes_start_afresh(path, caplog):
    def remaining(limit, per=60, memory=SMALL):
        return RateLimiter(limit, per, memory=memory, shared=path / "a/b").hit("key").remaining

    assert [remaining(5), remaining(5), remaining(10)] == [4, 3, 7]
    assert [remaining(10, per=61), remaining(10, memory=2 * SMALL)] == [9, 9]
    assert caplog.messages == []


def test_two_limits_on_one_folder_get_a_warning(path, caplog):
    limiters = [RateLimiter(limit, memory=SMALL, shared=path) for limit in (5, 5, 6)]
    (warning,) = caplog.messages
    assert f"{limiters[1]!r} and {limiters[2]!r} share the folder" in warning


def test_a_crowded_limiter_warns_once_a_window(clock, caplog):
    limiter = RateLimiter(5, memory=SMALL, clock=clock)

    def flood(keys):
        for key in keys:
            limiter.hit(key)
        return len(caplog.messages)

    assert [flood(range(600)), flood(range(600, 10_000))] == [0, 1]
    assert "memory=" in caplog.messages[0]
    clock.now += 61
    assert flood(range(10_000)) == 2


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"limit": -1}, SketchError),
        ({"limit": 2**60}, SketchError),
        ({"limit": "100/minute"}, TypeError),
        ({"limit": 1.5}, TypeError),
        ({"per": 0}, SketchError),
        ({"per": math.nan}, SketchError),
        ({"per": "minute"}, TypeError),
        ({"memory": SMALL - 1}, SketchError),
        ({"memory": 1e6}, TypeError),
        ({"mode": 0o7777}, SketchError),
        ({"strict": "yes"}, TypeError),
        ({"clock": 5}, TypeError),
        ({"shared": True}, TypeError),
        ({"shared": ""}, SketchError),
    ],
)
def test_bad_options_are_named_and_make_nothing(path, options, error):
    with pytest.raises(error, match=f"^{min(options)} must be"):
        RateLimiter(**{"limit": 5, "shared": path, **options})
    assert not path.exists()


def test_a_bad_hit_counts_nothing(limiter_of):
    limiter = limiter_of(5)
    with pytest.raises(SketchError, match="cost must be 0 or more"):
        limiter.hit("key", -1)
    with pytest.raises(TypeError, match="cost must be an integer"):
        limiter.hit("key", 0.5)
    with pytest.raises(TypeError, match="a key must be"):
        limiter.hit([])
    assert limiter.admitted.is_empty
    assert limiter.refused.is_empty
    assert limiter.hit("key", 10**30).retry_after == math.inf


def test_from_sketch_needs_a_window_and_a_limit_in_reach():
    with pytest.raises(SketchError, match="window="):
        RateLimiter.from_sketch(CountMinSketch(), 5)
    with pytest.raises(SketchError, match="limit must be from 0 to 255"):
        RateLimiter.from_sketch(CountMinSketch(window=1, counter_bits=8), 256)
    with pytest.raises(SketchError, match="10 slices or more"):
        RateLimiter.from_sketch(CountMinSketch(window=1, slices=9), 5, strict=True)
    with pytest.raises(TypeError, match="sketch must be"):
        RateLimiter.from_sketch({}, 5)


def test_a_flood_that_fits_the_memory_spares_newcomers(clock):
    """A sixteenth of the flood that the manual promises, in a sixteenth of the memory."""
    limiter = RateLimiter(10, memory=2**20, clock=clock)
    for key in range(12_500):
        limiter.hit(key, 10)
    assert sum(not limiter.peek(-key, 10) for key in range(1, 50_001)) < 100


def test_a_charge_is_spent_whatever_the_limit(limiter_of, clock):
    limiter = limiter_of(5)
    limiter.charge("key", 100)
    decision = limiter.hit("key")
    assert (decision.allowed, decision.remaining, limiter.admitted["key"]) == (False, 0, 100)
    clock.now += decision.retry_after
    assert limiter.hit("key")


def test_another_limit_has_the_same_counts(own_limiter):
    free = own_limiter(2, per=30, strict=True)
    free.note = "kept"
    paid = free.with_limit(4)
    assert [limiter.hit("key").allowed for limiter in [free] * 3 + [paid] * 3] == [1, 1, 0] * 2
    assert (free.limit, paid.limit, paid.per, paid.note, free.refused["key"]) == (
        2,
        4,
        30,
        "kept",
        2,
    )
    assert (paid.clear("key"), free.peek("key").remaining) == (True, 1)
    with pytest.raises(SketchError, match="limit must be"):
        free.with_limit(-1)


def test_a_limiter_with_nothing_added_gives_all_but_its_limit(own_limiter):
    free = own_limiter(2, per=30, strict=True)
    paid = free.with_limit(limit=3)
    del free
    assert [paid.hit("key").limit for _ in range(4)] == [3] * 4
    assert (repr(paid), paid.refused["key"]) == ("<strict RateLimiter of 3 per 30 s>", 1)
    assert paid.peek("key") == paid.with_limit(3).hit("key")
    for wrong in True, 1.0:
        with pytest.raises(TypeError, match="limit must be"):
            paid.with_limit(wrong)
    for wrong in -1, 2**60, 2**64:
        with pytest.raises(SketchError, match="limit must be"):
            paid.with_limit(wrong)


def test_a_cycle_through_a_limiters_clock_is_collected(own_limiter):
    twins = []
    twins.append(own_limiter(1, clock=twins.__len__).with_limit(2))
    twin = weakref.ref(twins[0])
    del twins
    gc.collect()
    assert twin() is None


def test_limiters_made_for_each_request_still_warn_of_crowding(own_limiter, caplog):
    limiter = own_limiter(5)
    for key in range(10_000):
        limiter.with_limit(6).hit(key)
    assert len(caplog.messages) == 1


def test_a_subclass_keeps_its_own_attributes():
    class Plan(RateLimiter):
        def __init__(self):
            self.limit, self.per, self.clear = "mine", "too", "and this"
            super().__init__(1, memory=SMALL)

    plan = Plan().with_limit(2)
    assert (plan.limit, plan.per, plan.clear, plan.hit("key").limit) == (
        "mine",
        "too",
        "and this",
        2,
    )


@pytest.mark.posix
def test_a_reset_forgets_every_key_in_every_process(path):
    limiter = RateLimiter(1, memory=SMALL, shared=path)
    limiter.hit("key"), limiter.hit("key")
    assert succeeds(fork(lambda: RateLimiter(1, memory=SMALL, shared=path).reset()))
    assert (limiter.refused.is_empty, limiter.hit("key").allowed) == (True, True)


@pytest.mark.posix
def test_closing_lets_go_of_its_own_files_alone(path):
    with RateLimiter(1, memory=SMALL, shared=path) as limiter:
        with RateLimiter.from_sketch(limiter.admitted, 1):
            pass
        copy.deepcopy(limiter).close()
        assert limiter.hit("key")
    with open("/proc/self/maps") as maps:
        assert str(path) not in maps.read()
    for call in limiter.hit, limiter.clear, limiter.charge, limiter.wait:
        with pytest.raises(SketchError, match="closed"):
            call("key")


def test_a_limiter_that_was_never_initialised_says_so():
    with pytest.raises(RuntimeError, match="__init__ has not run"):
        RateLimiter.__new__(RateLimiter).hit("key")
