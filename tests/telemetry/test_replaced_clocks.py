"""Users' own tests replace the wall clock, and a window must follow."""

import contextlib
import sys
import time
from unittest import mock

import flask
import flask_limiter
import freezegun
import pytest
import time_machine

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import RateLimiter

from ..support import run_python

THEN = 1_700_000_040  # on a minute


@contextlib.contextmanager
def by_freezegun():
    with freezegun.freeze_time("2023-11-14 22:14:00") as frozen:
        yield frozen.tick


@contextlib.contextmanager
def by_time_machine():
    with time_machine.travel(THEN, tick=False) as traveller:
        yield traveller.shift


@contextlib.contextmanager
def by_a_patch():
    with mock.patch("time.time", return_value=THEN) as patched:
        yield lambda seconds: setattr(patched, "return_value", patched.return_value + seconds)


@pytest.fixture(params=[by_freezegun, by_time_machine, by_a_patch])
def frozen(request):
    return request.param


@pytest.mark.parametrize("made", ["before", "inside"])
def test_a_window_follows_and_then_goes_back_to_the_real_clock(Sketch, frozen, made):
    sketch = Sketch(window=60)
    sketch.count("key")
    with frozen() as advance:
        sketch = sketch if made == "before" else Sketch(window=60)
        sketch.increment("key")
        for _ in range(10):
            advance(6)
            assert sketch["key"] == 1
        advance(12)
        assert sketch["key"] == 0
    sketch.add("key")
    assert sketch._cms_engine.history("key")[0] - time.time() // 6 in (-1, 0, 1)


def test_a_limiter_follows(frozen):
    with frozen() as advance:
        limiter = RateLimiter(1, 60)
        assert [limiter.hit("key").retry_after for _ in range(2)] == pytest.approx(
            [0, 60], abs=0.01
        )
        advance(60)
        assert limiter.hit("key")


def test_flask_limiter_sends_the_frozen_wait(frozen):
    app = flask.Flask(__name__)
    app.add_url_rule("/", "index", lambda: "hello")
    app.limiter = flask_limiter.Limiter(
        lambda: "key",
        app=app,
        default_limits=["1/minute"],
        storage_uri="cms://",
        headers_enabled=True,
    )
    with frozen():
        _, refused = (app.test_client().get("/") for _ in range(2))
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "61")


@pytest.mark.parametrize(
    "freezing", ["freezegun.freeze_time('2001-01-01')", "time_machine.travel(1e9, tick=False)"]
)
def test_the_package_may_be_imported_while_time_is_frozen(freezing):
    source = f"""
        import freezegun, time, time_machine
        for _ in range(2):
            with {freezing}:
                from concurrent_cms import CountMinSketch
                tick = lambda: CountMinSketch(window=1e6)._cms_engine.history("")[0]
                assert tick() == time.time() // 1e5
            assert tick() == time.time() // 1e5
    """
    assert run_python(source).stderr == ""


def test_a_window_follows_a_module_that_is_cleared_and_filled_again():
    source = """
        import time
        from concurrent_cms import CountMinSketch

        sketch = CountMinSketch(window=60)
        sketch.add("key")
        names = {**vars(time), "time": lambda real=time.time: real() + 1000}
        vars(time).clear()
        vars(time).update(names)
        print(sketch["key"])
    """
    assert run_python(source).stdout == "0\n"


@pytest.mark.skipif(sys.version_info < (3, 12), reason="dicts have watchers from Python 3.12")
def test_imports_anew_share_one_dict_watcher():
    source = """
        import contextlib, ctypes, sys, time

        def free_watchers():
            ids, callback = [], ctypes.PYFUNCTYPE(ctypes.c_int)(lambda: 0)
            with contextlib.suppress(RuntimeError):
                while True:
                    ids.append(ctypes.pythonapi.PyDict_AddWatcher(callback))
            return len([ctypes.pythonapi.PyDict_ClearWatcher(one) for one in ids])

        def import_anew():
            sketch = __import__("concurrent_cms").CountMinSketch(window=60)
            for name in [name for name in sys.modules if name.startswith("concurrent_cms")]:
                del sys.modules[name]
            sketch.add("key")
            return sketch

        before = free_watchers()
        sketches = [import_anew() for _ in range(8)]
        time.time = lambda real=time.time: real() + 1000
        print(before - free_watchers(), [sketch["key"] for sketch in sketches])
    """
    assert run_python(source).stdout == f"1 {[0] * 8}\n"
