"""A limiter's folder whose files were copied at different moments."""

import itertools
import shutil

import limits
import pytest

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import CountMinSketch, RateLimiter
from stress.support import Clock, repeating

from ..support import run_python

LIMIT, HEAD_SIZE = 7, 64


def opened(folder, clock):
    return RateLimiter(LIMIT, memory=2**16, shared=folder, clock=clock)


def admits(limiter):
    return sum(limiter.hit("key").allowed for _ in range(10 * LIMIT))


def spend_and_refund(limiter, times):
    for _ in range(times):
        assert limiter.hit("key")
        assert limiter.refund("key")


def table_in(folder):
    (file,) = folder.rglob("*.forgiven")
    return file


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "backup"


@pytest.mark.parametrize(
    ("spent", "refunds", "slices_ahead", "slices_later"),
    list(itertools.product([0, 5], [1, 20], [0, 1, 5], [0, 1])),
)
def test_a_table_that_is_ahead_of_its_sketch_forgives_nothing(
    path, backup, clock, spent, refunds, slices_ahead, slices_later
):
    limiter, then = opened(path, clock), Clock(clock.now)
    limiter.hit("key", spent)
    shutil.copytree(path, backup)
    for _ in range(slices_ahead):
        clock.now += 15
        limiter.peek("key")
    spend_and_refund(limiter, refunds)
    shutil.copy(table_in(path), table_in(backup))
    restored = opened(backup, then)
    then.now += 15 * slices_later
    assert admits(restored) == LIMIT - spent


@pytest.mark.parametrize("later_hits", [0, 1])
def test_nor_does_it_if_a_reader_has_rotated_the_copy_first(path, backup, clock, later_hits):
    limiter = opened(path, clock)
    limiter.hit("key", 5)
    shutil.copytree(path, backup)
    limiter.hit("key", 2)
    clock.now += 15
    limiter.refund("key", 2)
    spend_and_refund(limiter, later_hits)
    shutil.copy(table_in(path), table_in(backup))
    with CountMinSketch.attach(backup / "admitted", clock=clock) as reader:
        assert reader["key"] == 5
    assert admits(opened(backup, clock)) == 2


@pytest.mark.parametrize("slices", [0, 1])
def test_a_table_that_is_behind_its_sketch_keeps_its_refunds(path, backup, clock, slices):
    limiter = opened(path, clock)
    limiter.hit("key", 5), limiter.refund("key", 4)
    earlier = table_in(path).read_bytes()
    clock.now += 15 * slices
    spend_and_refund(limiter, 2)
    shutil.copytree(path, backup)
    table_in(backup).write_bytes(earlier)
    assert admits(opened(backup, clock)) == LIMIT - 3


@pytest.mark.parametrize(("earlier_refunds", "later_refunds"), [(0, 2), (1, 2), (1, 20)])
def test_entries_that_are_ahead_of_the_tables_own_head_are_no_credit(
    path, backup, clock, earlier_refunds, later_refunds
):
    limiter = opened(path, clock)
    limiter.hit("key", 3), limiter.hit("other"), limiter.refund("other")
    spend_and_refund(limiter, earlier_refunds)
    shutil.copytree(path, backup)
    spend_and_refund(limiter, later_refunds)
    with table_in(backup).open("r+b") as file:
        file.seek(HEAD_SIZE)
        file.write(table_in(path).read_bytes()[HEAD_SIZE:])
    assert admits(opened(backup, clock)) == LIMIT - 3 - earlier_refunds


def test_a_refund_in_the_middle_of_a_copy_is_no_credit_wherever_its_entry_lies(path, backup, clock):
    """The table is small and crowded, so that some runs wrap round its end."""
    options = {"memory": 2**16, "clock": clock}
    limiter, keys = RateLimiter(LIMIT, shared=path, **options), range(300)
    assert all(limiter.hit(key, 4) and limiter.refund(key) for key in keys)
    for key in keys:
        shutil.copytree(path, backup, dirs_exist_ok=True)
        before, remaining = table_in(path).read_bytes(), limiter.peek(key, 0).remaining
        limiter.charge(key, 1), limiter.refund(key)
        after = table_in(path).read_bytes()
        for cut in HEAD_SIZE, len(after) // 2 // 16 * 16:
            table_in(backup).write_bytes(before[:cut] + after[cut:])
            with RateLimiter(LIMIT, shared=backup, **options) as restored:
                assert restored.peek(key, 0).remaining <= remaining


def test_a_copy_without_its_table_keeps_the_counts(path, backup, clock):
    limiter = opened(path, clock)
    limiter.hit("key", 5), limiter.refund("key", 4)
    shutil.copytree(path, backup, ignore=shutil.ignore_patterns("*.forgiven"))
    assert admits(opened(backup, clock)) == LIMIT - 5


def test_a_copy_of_a_busy_limiter_keeps_the_limit(path, tmp_path, clock):
    limiter = opened(path, clock)
    limiter.hit("key", 5)
    with repeating(lambda: spend_and_refund(limiter, 1)):
        for number in range(10):
            copy = tmp_path / str(number)
            run_python("import shutil, sys; shutil.copytree(*sys.argv[1:])", path, copy)
    assert max(admits(opened(tmp_path / str(number), clock)) for number in range(10)) <= 2


def test_the_storage_for_limits_has_the_same_care(path, backup):
    def limiter_in(folder):
        storage = limits.storage.storage_from_string(f"cms://{folder}?memory=65536")
        return limits.strategies.MovingWindowRateLimiter(storage)

    limiter, rule = limiter_in(path), limits.parse(f"{LIMIT}/year")
    limiter.hit(rule, "key")
    shutil.copytree(path, backup)
    limiter.hit(rule, "key", cost=5), limiter.clear(rule, "key")
    shutil.copy(table_in(path), table_in(backup))
    restored = limiter_in(backup)
    assert sum(restored.hit(rule, "key") for _ in range(10 * LIMIT)) == LIMIT - 1
