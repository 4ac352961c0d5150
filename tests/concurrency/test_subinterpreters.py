"""Isolated interpreters in one process, as `InterpreterPoolExecutor` makes them."""

import sys

import pytest

from ..support import HAS_GIL, ROOT, run_python

pytestmark = [
    pytest.mark.unsanitized,
    pytest.mark.skipif(sys.version_info < (3, 14), reason="they are public from Python 3.14"),
]


@pytest.fixture(autouse=True)
def _importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.mark.parametrize("bits", [64, "auto"])
def test_a_pool_counts_into_shared_sketches_and_limiters(tmp_path, bits):
    (tmp_path / "jobs.py").write_text(
        """if True:
        from concurrent_cms import CountMinSketch, LockedSketch, RateLimiter

        def job(sketch, limiter):
            own, own_limiter = CountMinSketch(top=1), RateLimiter(5)
            for _ in range(5000):
                sketch.add("key"), own.add(("key", 2**70))
            both = own_limiter, limiter
            allowed = [sum(one.hit("key").allowed for _ in range(300)) for one in both]
            return own.engine, LockedSketch().engine, own.top(), *allowed
        """
    )
    source = f"""
        from concurrent.futures import InterpreterPoolExecutor
        from concurrent_cms import CountMinSketch, RateLimiter
        import jobs

        sketch = CountMinSketch(shared="hits", counter_bits={bits!r})
        limiter = RateLimiter(1000, per=3600, shared="limit")
        with InterpreterPoolExecutor(3) as pool:
            results = list(pool.map(jobs.job, [sketch] * 6, [limiter] * 6))
        assert [r[:4] for r in results] == [("native", "ctypes", [(("key", 2**70), 5000)], 5)] * 6
        print(sketch.add("key"), sum(r[4] for r in results))
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
        done = run_python(source, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("30001 1000\n", "")


def growth_for_each_interpreter(code):
    source = f"""
        from concurrent import interpreters
        from stress.support import resident_bytes

        def after(rounds):
            for _ in range(rounds):
                interpreter = interpreters.create()
                interpreter.exec({code!r})
                interpreter.close()
            return resident_bytes()

        before = after(2)
        print((after(5) - before) // 5)
    """
    return int(run_python(source).stdout)


def test_closing_one_frees_its_sketches_and_the_package():
    code = (
        "import array, concurrent_cms as cms\n"
        "sketch, limiter = cms.CountMinSketch.from_memory(2**26), cms.RateLimiter(1)\n"
        "sketch.add_many(array.array('i', range(100_000))), limiter.hit('key')"
    )
    # A free-threaded Python keeps some 20 MB of every closed interpreter, whatever it imported.
    allowed = 2**20 if HAS_GIL else 2**25
    assert growth_for_each_interpreter(code) < allowed


@pytest.mark.parametrize(
    "making",
    [
        "from concurrent_cms import *; Reporter(CountMinSketch(), print, 1)",
        "from concurrent_cms.integrations.redis import *; RedisSketch(None, 'a', shared='fleet')",
    ],
    ids=["Reporter", "RedisSketch"],
)
def test_background_work_is_refused_with_the_cure(making, tmp_path):
    source = f"""
        from concurrent import interpreters
        interpreter = interpreters.create()
        try:
            interpreter.exec({making!r})
        except interpreters.ExecutionFailed as failure:
            print(failure.excinfo.formatted)
        interpreter.close()
    """
    said = run_python(source, cwd=tmp_path).stdout
    assert said.startswith("RuntimeError: a Re")
    assert "in the main interpreter" in said
    assert list(tmp_path.iterdir()) == []
