import sys
import threading
import time
from datetime import timedelta

import pytest

from concurrent_cms import CountMinSketch, RateLimiter, Reporter

from ..support import run_python


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="its clock is precise")
def test_a_coarse_time_does_not_send_windows_through_python():
    """The check is made at import, which here comes late in a tick, when `time.time` lags most."""
    source = """
        import importlib.abc, sys, time

        class Late(importlib.abc.MetaPathFinder):
            def find_spec(self, name, path, target=None):
                if name.endswith("._core"):
                    first = time.time()
                    while (tick := time.time()) == first:
                        pass
                    print(tick - first > 0.01)
                    time.sleep(0.003)

        sys.meta_path.insert(0, Late())
        from concurrent_cms import CountMinSketch

        sketch, calls = CountMinSketch(window=60), []
        sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
        sketch.add("a")
        sys.setprofile(None)
        print(calls)
    """
    is_coarse, calls = run_python(source).stdout.splitlines()[-2:]
    assert (is_coarse, calls) == ("True", "[]")


def test_python_is_never_a_slice_behind_c():
    sketch = CountMinSketch(0.1, window=1, slices=50)
    engine, end = sketch._cms_engine, time.monotonic() + 0.5
    while time.monotonic() < end:
        sketch.add("a")
        assert engine.stored_tick() <= engine.read_slice_time()


def test_a_hit_is_allowed_once_its_wait_is_over():
    limiter = RateLimiter(1, per=0.02, memory=2**16)
    for _ in range(20):
        while decision := limiter.hit("a"):
            pass
        time.sleep(decision.retry_after + 0.001)
        assert limiter.hit("a")


def test_an_interval_may_be_longer_than_any_wait_for_a_lock():
    before = set(threading.enumerate())
    with Reporter(CountMinSketch(0.5), print, timedelta(days=90)):
        (thread,) = set(threading.enumerate()) - before
        thread.join(0.3)
        assert thread.is_alive()
