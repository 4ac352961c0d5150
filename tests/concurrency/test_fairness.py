"""The native lock's order of service. From Python, the GIL would let a waiter in by itself."""

import pathlib

import pytest

from stress import builds

from ..support import run

pytestmark = pytest.mark.unsanitized


@pytest.mark.parametrize("waiter", ["reader", "writer"])
def test_a_running_thread_goes_first_only_until_a_waiter_is_starving(waiter, path):
    core = builds.ROOT / builds.ENGINES / "native/core"
    lock = core / "locks/rwlock.c", core / "system/posix.c"
    builds.compile_c([pathlib.Path(__file__).with_name("fairness.c"), *lock], path, [])
    overtook_early, overtook_late = map(int, run(path, waiter).stdout.split())
    assert overtook_early > 0
    assert overtook_late <= 2  # of 20: a waiter that was never scheduled cannot say so
