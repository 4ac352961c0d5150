"""What docs/deployment.md says of the ways in which `multiprocessing` starts a worker."""

import copy
import pickle
import sys
import textwrap

import pytest

from concurrent_cms import CountMinSketch, RateLimiter

from ..support import ROOT, run

each_method = pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
pytestmark = pytest.mark.unsanitized


@pytest.fixture
def run_program(tmp_path, monkeypatch):
    def run_program(source, method):
        (tmp_path / "main.py").write_text(textwrap.dedent(source))
        return run(sys.executable, "main.py", method, cwd=tmp_path).stdout.split()

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return run_program


@each_method
def test_a_pool_keeps_one_limit(run_program, method):
    source = """
        import multiprocessing, sys
        from concurrent_cms import RateLimiter

        def job(limiter):
            return sum(limiter.hit("key").allowed for _ in range(50))

        if __name__ == "__main__":
            limiter = RateLimiter(120, per=3600, shared="limit")
            with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
                print(sum(pool.map(job, [limiter] * 4)), limiter.refused["key"])
    """
    assert run_program(source, method) == ["120", "80"]


@each_method
@pytest.mark.parametrize("started", ["at import", "in main", "in main, shared"])
def test_which_of_a_pools_counts_a_reporter_gets(run_program, method, started):
    source = f"""
        import multiprocessing, os, sys
        from concurrent_cms import CountMinSketch, Reporter

        hits = CountMinSketch(shared={"hits" if "shared" in started else None!r})
        reporter = Reporter(hits, lambda counts: os.write(1, b"%d " % counts["key"]), 3600)
        if {started == "at import"}:
            reporter.start()

        def job(_):
            hits.add("key")

        if __name__ == "__main__":
            reporter.start()
            with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
                pool.map(job, range(10))
                pool.close()
                pool.join()
    """
    is_missed = started == "in main" and method != "fork"
    assert sum(map(int, run_program(source, method))) == (0 if is_missed else 10)


class Named(RateLimiter):
    pass


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_of_a_shared_limiter_is_a_handle(path, clock, duplicate):
    limiter = Named(3, shared=path, clock=clock)
    limiter.name = ["logins"]
    other = duplicate(limiter)
    assert (type(other), other.name, repr(other)) == (Named, ["logins"], repr(limiter))
    assert [one.hit("key").allowed for one in (limiter, other) * 2] == [True, True, True, False]
    assert limiter.refused["key"] == 1


def test_a_limiter_on_a_shared_sketch_is_a_handle_too(path, clock):
    limiter = RateLimiter.from_sketch(CountMinSketch(window=60, shared=path, clock=clock), 1)
    assert pickle.loads(pickle.dumps(limiter)).hit("key")
    assert not limiter.hit("key")


def test_a_private_limiter_says_why_it_cannot_be_passed(Sketch):
    for limiter in RateLimiter(1), RateLimiter.from_sketch(Sketch(window=60), 1):
        with pytest.raises(TypeError, match="shared="):
            pickle.dumps(limiter)
