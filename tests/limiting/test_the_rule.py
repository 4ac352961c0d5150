"""What a limiter promises, for a key whose counters no other key raises."""

import bisect
import math

from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch, RateLimiter

starts = st.floats(0, 1000) | st.floats(1.7e9, 2.2e9) | st.integers(1_700_000_000, 2_200_000_000)
periods = st.sampled_from([0.1, 1, 7, 60, 3600, 86400]) | st.floats(0.5, 1000)
limits = st.sampled_from([1, 2, 5, 100]) | st.integers(1, 40)
# In periods. Whole slices are likelier than chance would make them.
gaps = st.sampled_from([0, 0, 0, 0.25, 0.5, 1]) | st.floats(0, 0.3) | st.floats(0, 1.5)
traffic = st.lists(st.tuples(gaps, st.integers(1, 6)), max_size=60)


@given(starts, periods, limits, st.integers(1, 5), st.just(1.0) | st.floats(1, 3))
def test_an_evenly_paced_client_is_never_refused(limiter_of, clock, start, per, hits, cost, slower):
    limiter = limiter_of(hits * cost, per)
    for number in range(3 * hits + 10):
        clock.now = start + number * (slower * per / hits)
        assert limiter.hit("key", cost), number


@given(starts, periods, limits, traffic)
def test_retry_after_is_just_long_enough(limiter_of, clock, start, per, limit, traffic):
    clock.now, limiter = start, limiter_of(limit, per)
    for gap, cost in traffic:
        clock.now += gap * per
        decision, refused_at = limiter.hit("key", cost), clock.now
        if decision or cost > limit:
            assert decision.retry_after == (0 if decision else math.inf)
            continue
        clock.now = max(refused_at, refused_at + decision.retry_after - 1e-4 - 1e-6 * per)
        assert not limiter.peek("key", cost)
        clock.now = refused_at + decision.retry_after
        assert limiter.hit("key", cost)


@given(starts, periods, limits)
def test_a_client_that_obeys_gets_its_whole_quota_and_no_more(limiter_of, clock, start, per, limit):
    clock.now, limiter, admitted = start, limiter_of(limit, per), 0
    while clock.now < start + 10 * per:
        decision = limiter.hit("key")
        admitted += decision.allowed
        clock.now += decision.retry_after
    assert 10 * limit <= admitted <= 11 * limit + 1


@given(starts, periods, limits, traffic)
def test_no_span_holds_too_many(limiter_of, clock, start, per, limit, traffic):
    clock.now, limiter, times = start, limiter_of(limit, per), []
    for gap, cost in traffic:
        clock.now += gap * per
        for _ in range(10):
            times += [clock.now] * (cost * limiter.hit("key", cost).allowed)
    for periods, most in (0.75, limit), (1, 2 * limit), (5, 6 * limit):
        for first, moment in enumerate(times):
            assert bisect.bisect_left(times, moment + periods * per - 1e-4) - first <= most


@given(starts, periods, limits, traffic)
def test_remaining_and_reset_after_are_true(limiter_of, clock, start, per, limit, traffic):
    clock.now, limiter = start, limiter_of(limit, per)
    for gap, cost in [*traffic, (0, 1)]:
        clock.now += gap * per
        decision = limiter.hit("key", cost)
    twin = RateLimiter.from_sketch(limiter.admitted.copy(), limit)
    assert sum(twin.hit("key").allowed for _ in range(limit + 1)) == decision.remaining
    whole_at = clock.now + decision.reset_after
    if decision.reset_after > 0.001:
        clock.now = whole_at - 0.001
        assert limiter.peek("key", 0).remaining < limit
    clock.now = whole_at
    assert all(limiter.hit("key") for _ in range(limit))


@given(starts, periods, limits, traffic, st.sampled_from([8, 64, "auto"]), st.booleans())
def test_both_engines_decide_alike(clock, start, per, limit, traffic, bits, conservative):
    options = {"window": per, "clock": clock, "counter_bits": bits, "conservative": conservative}
    native, locked = (
        RateLimiter.from_sketch(Sketch.from_dimensions(2, 2, slices=3, **options), limit)
        for Sketch in (CountMinSketch, LockedSketch)
    )
    clock.now = start
    for key, (gap, cost) in enumerate(traffic):
        clock.now += gap * per
        assert native.peek(key % 4, cost) == native.hit(key % 4, cost) == locked.hit(key % 4, cost)
    assert native.admitted == locked.admitted


@given(starts, periods, limits, traffic)
def test_no_period_of_a_strict_limiter_holds_too_many(
    own_limiter, clock, start, per, limit, traffic
):
    clock.now, limiter, times = start, own_limiter(limit, per, strict=True), []
    for gap, cost in traffic:
        clock.now += gap * per
        while decision := limiter.hit("key", cost):
            times += [clock.now] * cost
        if cost <= limit:
            clock.now += decision.retry_after
            assert limiter.peek("key", cost)
    assert all(later - first > per for first, later in zip(times, times[limit:], strict=False))


@given(starts, periods, limits)
def test_a_strict_limiter_gives_nine_tenths(own_limiter, clock, start, per, limit):
    clock.now, limiter, admitted = start, own_limiter(limit, per, strict=True), 0
    while clock.now < start + 20 * per:
        decision = limiter.hit("key")
        admitted += decision.allowed
        clock.now += decision.retry_after
    assert 18 * limit <= admitted <= 20 * limit
