import collections
import copy
import math
import pickle
import random
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import (
    CorruptSketchError,
    CountMinSketch,
    LockedSketch,
    RateLimiter,
    SketchError,
)
from concurrent_cms._api import rate_limiter
from stress import limiter_kills
from stress.support import Clock, fork, in_threads, succeeds

from ..support import GOLDEN, in_a_small_process

SMALL, ROOM = 2**16, 441


def left(limiter, key="key"):
    return limiter.peek(key, 0).remaining


def test_a_cleared_key_has_its_whole_quota_and_no_more(own_limiter, clock):
    limiter = own_limiter(5)
    for _ in range(3):
        for _ in range(3):
            clock.now += 15
            limiter.hit("key"), limiter.hit("other")
        assert limiter.clear("key")
        assert sum(limiter.hit("key").allowed for _ in range(9)) == 5
    assert left(limiter, "other") < 5


def test_a_refund_takes_the_newest_spending_and_never_goes_below_zero(own_limiter, clock):
    clock.now, limiter = 0, own_limiter(10, strict=True)
    limiter.hit("key", 4)
    clock.now = 30
    limiter.hit("key", 3)
    assert (limiter.refund("key", 5), left(limiter)) == (True, 8)
    assert limiter.peek("key", 0).reset_after == pytest.approx(36)
    assert (limiter.refund("key", 10**30), limiter.refund("new"), left(limiter)) == (True, True, 10)
    assert sum(limiter.hit("key").allowed for _ in range(20)) == 10


@pytest.mark.parametrize("slices", [*range(1, 12), -1000])
def test_a_refund_lasts_as_long_as_its_slice(own_limiter, clock, slices):
    limiter = own_limiter(5)
    limiter.hit("key", 5), limiter.clear("key")
    clock.now += 15 * slices
    assert sum(limiter.hit("key").allowed for _ in range(20)) == 5


def test_a_full_table_keeps_the_key_charged_and_warns_once_a_period(own_limiter, clock, caplog):
    limiter = own_limiter(5)
    for _ in range(2):
        results = [limiter.charge(key, 5) or limiter.clear(key) for key in range(500)]
        assert results == [True] * ROOM + [False] * (500 - ROOM)
        assert (left(limiter, 499), limiter.hit(0).allowed, limiter.refund(0)) == (0, True, True)
        clock.now += 76
    assert sum("no room" in text and "memory=" in text for text in caplog.messages) == 2


def test_the_default_memory_forgives_100_000_keys(clock):
    limiter = RateLimiter(1, clock=clock)
    assert all(limiter.charge(key) or limiter.clear(key) for key in range(100_000))
    clock.now += 15
    assert (limiter.clear("sweeps"), {left(limiter, key) for key in range(0, 100_000, 7)}) == (
        True,
        {1},
    )


@pytest.mark.parametrize("lowering", ["reset", "drain", "halve", "copy_from"])
@pytest.mark.parametrize("seconds", [0, 15, 60])
def test_whatever_lowers_the_counts_voids_what_was_forgiven(own_limiter, clock, lowering, seconds):
    limiter = own_limiter(8)
    empty = limiter.admitted.copy()
    limiter.hit("key", 8), limiter.clear("key")
    getattr(limiter.admitted, lowering)(*[empty] * (lowering == "copy_from"))
    limiter.charge("key", 8)
    clock.now += seconds
    assert left(limiter) == left(RateLimiter.from_sketch(limiter.admitted.copy(), 8))


def test_a_full_counter_is_not_forgiven(own_limiter):
    limiter = own_limiter(5)
    limiter.charge("key", 2**60 - 3)
    assert limiter.clear("key")
    assert sum(limiter.hit("key").allowed for _ in range(20)) <= 5
    assert not limiter.clear("key")


def test_bad_calls_change_nothing(own_limiter, limiter_of):
    limiter = own_limiter(5)
    limiter.hit("key", 2)
    for call in limiter.refund, limiter.charge, limiter.wait:
        for arguments, message in (
            (("key", -1), "^cost must"),
            (("key", 0.5), "^cost"),
            ([[]], "a key"),
        ):
            with pytest.raises((SketchError, TypeError), match=message):
                call(*arguments)
    for call in limiter_of(5).clear, limiter_of(5).refund:
        with pytest.raises(SketchError, match="does not own its counts"):
            call("key")
    assert (left(limiter), limiter.refused.is_empty) == (3, True)


@pytest.mark.usefixtures("eager_switching")
def test_racing_refunds_are_each_given_once(own_limiter):
    limiter = own_limiter(10**6)
    in_threads(
        8, lambda _: [limiter.hit("key", 3) and limiter.refund("key", 2) for _ in range(2000)]
    )
    assert left(limiter) == 10**6 - 16_000


class Exact:
    """A strict limiter's spending, with a counter for every key and slice."""

    def __init__(self):
        self.slices = collections.deque([collections.Counter() for _ in range(11)], 11)

    def spent(self, key):
        return sum(part[key] for part in self.slices)

    def give_back(self, key, most):
        for part in reversed(self.slices):
            amount = min(part[key], most)
            part[key], most = part[key] - amount, most - amount


KEYS = range(6)
CALLS = ["hit"] * 4 + ["charge", "refund", "refund", "clear", "rotate", "crowd", "fill"]
calls = st.lists(
    st.tuples(st.sampled_from(CALLS), st.sampled_from(KEYS), st.integers(0, 6)), min_size=20
)


@pytest.mark.timeout(240)
@settings(max_examples=settings().max_examples // 2)
@given(calls, st.booleans())
def test_no_key_passes_its_limit_or_lets_another_through(monkeypatch, calls, strict):
    clock, exact, limiters = Clock(0), Exact(), []
    monkeypatch.setattr("secrets.randbits", lambda _: len(calls))
    for Sketch in CountMinSketch, LockedSketch:
        monkeypatch.setattr(rate_limiter, "CountMinSketch", Sketch)
        limiters.append(RateLimiter(8, memory=SMALL, clock=clock, strict=strict))
    slices = limiters[0].admitted.slices

    def on_both(name, *arguments):
        native, locked = (getattr(limiter, name)(*arguments) for limiter in limiters)
        assert native == locked
        return native

    for number, (name, key, cost) in enumerate([("crowd", 0, 1), *calls]):
        before = [on_both("peek", other, 0).remaining for other in KEYS]
        if name == "rotate":
            clock.now += cost * 60 / slices
            exact.slices.extend(collections.Counter() for _ in range(cost))
        elif name in ("crowd", "fill"):
            strangers = range(1000 * (number + 1), 1000 * (number + 1) + 300)
            for limiter in limiters:
                limiter.admitted.add_many(strangers, [40] * 300)
            for stranger in strangers if name == "fill" else ():
                on_both("refund", stranger)
        elif name in ("clear", "refund"):
            if on_both(name, key, *[cost] * (name == "refund")):
                exact.give_back(key, cost if name == "refund" else math.inf)
        elif on_both(name, key, cost) or name == "charge":
            exact.slices[-1][key] += cost
            counted = list(exact.slices)[0 if strict else -slices :]
            assert name == "charge" or sum(part[key] for part in counted) <= 8
        for other in KEYS:
            remaining = on_both("peek", other, 0).remaining
            assert name == "rotate" or other == key or remaining <= before[other]
            assert not strict or remaining <= max(8 - exact.spent(other), 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_that_is_always_full_expires_as_a_dict_does(monkeypatch, clock, seed):
    chance, limiters = random.Random(seed), []
    monkeypatch.setattr("secrets.randbits", lambda _: seed)
    for Sketch in CountMinSketch, LockedSketch:
        monkeypatch.setattr(rate_limiter, "CountMinSketch", Sketch)
        limiters.append(RateLimiter(50, memory=SMALL, clock=clock))
    for _ in range(5000):
        clock.now += 15 * (chance.random() < 0.003)
        key, name = chance.randrange(400), chance.choice(["hit", "hit", "refund", "clear"])
        assert getattr(limiters[0], name)(key) == getattr(limiters[1], name)(key)


@pytest.mark.posix
def test_refunds_reach_other_processes_and_outlast_a_restart(path, clock):
    def opened():
        return RateLimiter(5, memory=SMALL, shared=path, clock=clock)

    with opened() as limiter:
        limiter.hit("key", 5)
        assert succeeds(fork(lambda: opened().refund("key", 2)))
        for handle in pickle.loads(pickle.dumps(limiter)), copy.copy(limiter):
            assert handle.refund("key")
    clock.now += 15
    assert left(opened()) == 4
    CountMinSketch.attach(path / "admitted", clock=clock).reset()
    assert sum(opened().hit("key").allowed for _ in range(20)) == 5


def test_the_golden_folder_opens(path):
    shutil.copytree(GOLDEN / "v2-limiter", path)
    limiter = RateLimiter(10, memory=SMALL, shared=path, clock=lambda: 1_000_015)
    assert [left(limiter, key) for key in ("cleared", "refunded", "charged")] == [10, 7, 2]


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"text" + data[4:]])
def test_a_damaged_table_is_refused_and_left_alone(path, damage):
    RateLimiter(5, memory=SMALL, shared=path).close()
    (file,) = path.rglob("*.forgiven")
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.raises(CorruptSketchError, match="can be deleted"):
        RateLimiter(5, memory=SMALL, shared=path)
    assert file.read_bytes() == damaged


@pytest.mark.unsanitized
def test_a_kill_invents_no_refund(path):
    assert in_a_small_process(limiter_kills.run_kills, 60, path) == []
