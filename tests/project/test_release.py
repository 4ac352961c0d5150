"""Each released commit runs beside this code, as it would in a rolling restart."""

import functools
import pathlib
import pickle
import shutil
import subprocess
import sys
import textwrap
import time

import pytest
from redis import Redis

from concurrent_cms import CountMinSketch, RateLimiter, RequestStats
from concurrent_cms.integrations.redis import RedisSketch
from stress import builds
from stress.loopback import free_port, redis_server
from stress.support import Clock, wait_until

from ..support import ROOT, run, run_python, zipf
from . import signatures

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(240)]

EVERY_OPTION = {"top": 5, "window": 3600, "conservative": True, "counter_bits": 32, "seed": 9}
OPTIONS = {
    "plain": {},
    "fnv": {"hash": "fnv1a", "counter_bits": 16},
    "all": EVERY_OPTION,
    "version2": {**EVERY_OPTION, "counter_bits": "auto", "distinct": True},
}


@pytest.fixture(scope="module", params=builds.RELEASES)
def release(request, built_once):
    """A folder in which Python imports a release."""

    def build(folder):
        builds.build_release(request.param, folder, flags=["-O0", "-g0"])  # it compiles far sooner
        builds.compile_python(folder)

    folder = built_once(request.param, build)
    source = "import concurrent_cms as c; print(c.__file__, c.CountMinSketch().engine)"
    found = run_python(source, cwd=folder).stdout.split()
    assert found == [str(folder / "concurrent_cms/__init__.py"), "native"]
    return folder


def needs_version_2(release):
    if not (release / "concurrent_cms/_storage/version2.py").exists():
        pytest.skip("this release has only version 1")


@pytest.fixture(params=OPTIONS)
def options(request, release):
    if request.param == "version2":
        needs_version_2(release)
    return OPTIONS[request.param]


def test_the_public_signatures_are_those_on_the_list():
    listed = pathlib.Path(__file__).with_name("signatures.txt").read_text().splitlines()
    assert list(signatures.lines()) == listed


def test_every_released_name_takes_the_arguments_that_it_took(release):
    released = run_python(pathlib.Path(signatures.__file__).read_text(), cwd=release).stdout
    current = list(signatures.lines())
    for line in released.splitlines():
        # New arguments go at the end.
        assert line in current or any(new.startswith(line[:-1] + ", ") for new in current), line


def test_each_opens_the_others_files_and_pickles(Sketch, release, options, tmp_path):
    keys = [*zipf(2000, 300), None, ("a", 1.5), "long" * 200]
    ours = Sketch(0.01, **options)
    ours.add_many(keys)
    ours.halve()
    ours.note = "kept"
    ours.save(tmp_path / "ours")
    (tmp_path / "ours.pickle").write_bytes(pickle.dumps(ours))
    source = f"""
        import os, pickle, sys
        from concurrent_cms import {Sketch.__name__} as Sketch

        os.chdir(sys.argv[1])
        theirs = pickle.load(open("ours.pickle", "rb"))
        assert (type(theirs), theirs.note) == (Sketch, "kept")
        theirs += Sketch.load("ours")
        theirs.add_many({keys})
        theirs.save("theirs")
        open("theirs.pickle", "wb").write(pickle.dumps(theirs))
    """
    run_python(source, tmp_path, cwd=release)
    ours += ours
    ours.add_many(keys)
    unpickled = pickle.loads((tmp_path / "theirs.pickle").read_bytes())
    assert (type(unpickled), unpickled.note) == (Sketch, "kept")
    for theirs in unpickled, Sketch.load(tmp_path / "theirs"):
        assert theirs.count_many(keys) == ours.count_many(keys)
        assert theirs.total_count == ours.total_count
        assert not ours.top_size or theirs.top() == ours.top()


def test_each_lists_the_others_long_tuples(release, path):
    keys = {("acme", "x" * 600): 2, ("y" * 600, "/cart"): 1}
    ours = CountMinSketch(top=2)
    ours.add_many(keys)
    ours.save(path)
    source = f"""
        from concurrent_cms import CountMinSketch

        ours, theirs = CountMinSketch.load("{path}"), CountMinSketch(top=2)
        theirs.add_many({keys})
        theirs.save("{path}")
        print(*ours.top()[1])
    """
    assert "yyy', '/cart')...[truncated " in run_python(source, cwd=release).stdout
    (first, two), (second, one) = CountMinSketch.load(path).top()
    assert (first, two, one) == (ours.top()[0][0], 2, 1)
    assert [item[:3] for item in second] == ["yyy", "..."]


def count_side_by_side(release, opening, sketch, each_round):
    """Both add to one key until each has seen plenty of the other's adds. Returns how many."""
    source = f"""
        import select, sys
        {opening}
        added = 0
        while not select.select([sys.stdin], [], [], 0)[0]:
            sketch.add("both"), sketch.add_many(["both"] * 3000), sketch.add("theirs")
            {each_round}
            added += 3001
        sketch.close()
        print(added)
    """
    command, added = [sys.executable, "-c", textwrap.dedent(source)], 0
    with subprocess.Popen(
        command, cwd=release, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as other:
        wait_until(lambda: exec(each_round, {"sketch": sketch}) or "theirs" in sketch)
        enough = sketch["theirs"] + 100
        while sketch["theirs"] < enough or added < 100 * 3001:
            assert other.poll() is None
            sketch.add("both"), sketch.add_many(["both"] * 3000)
            exec(each_round, {"sketch": sketch})
            added += 3001
        return added + int(other.communicate("stop")[0])


@pytest.mark.parametrize("creator", ["release", "current"])
@pytest.mark.parametrize("options", ["plain", "all", "version2"], indirect=True)
def test_both_count_into_one_shared_file_at_once(release, options, creator, path):
    opening = f"import concurrent_cms as c; sketch = c.CountMinSketch(shared='{path}', **{options})"
    if creator == "release":
        run_python(opening, cwd=release)
    sketch = CountMinSketch(shared=path, **options)
    assert count_side_by_side(release, opening, sketch, "sketch.copy()") == sketch["both"]
    assert not options or sketch.top(1) == [("both", sketch["both"])]


def test_a_long_window_follows_what_a_release_does_to_its_closed_slices(release, clock, path):
    needs_version_2(release)
    sketch = CountMinSketch(
        counter_bits="auto", top=3, window=40, slices=40, clock=clock, shared=path
    )

    def in_release(statement):
        opening = f"from concurrent_cms import CountMinSketch as C; now = lambda: {clock.now}"
        run_python(f"{opening}; s = C.attach('{path}', clock=now); {statement}", cwd=release)

    for _ in range(50):
        clock.now += 1
        sketch.add_many(["steady", clock.now])
    clock.now += 3
    in_release("s.add('theirs', 100)")
    clock.now += 1
    assert [sketch.add("theirs") for _ in range(9)] == list(range(101, 110))
    past = CountMinSketch(
        counter_bits="auto", top=3, window=40, slices=40, clock=Clock(clock.now - 20)
    )
    past.add("merged", 500)
    in_release(f"s.merge(C.from_bytes({past.to_bytes()!r}, clock=now))")
    assert sketch.add("merged") == 501
    assert sketch.top() == [("merged", 501), ("theirs", 109), ("steady", 37)]


def test_either_may_see_the_clock_step_back_and_the_other_its_return(release, path):
    def in_release(now):
        source = "import sys, concurrent_cms as c\n"
        source += f"print(c.CountMinSketch.attach(sys.argv[1], clock=lambda: {now})['a'])"
        return int(run_python(source, path, cwd=release).stdout)

    clock = Clock(10_000)
    sketch = CountMinSketch(window=60, clock=clock, shared=path)
    sketch.add("a", 10)
    assert in_release(10_001 - 3600) == 10
    clock.now = 10_010
    assert sketch["a"] == 10
    clock.now -= 3600
    assert sketch["a"] == in_release(10_020) == 10


@pytest.mark.parametrize(
    ("options", "one_folder"),
    [("plain", False), ("all", False), ("version2", False), ("version2", True)],
    indirect=["options"],
)
def test_both_count_into_one_redis_key_at_once(release, options, one_folder, tmp_path):
    port, version = free_port(), 2 if "distinct" in options else 1
    if one_folder:
        options = {**options, "shared": str(tmp_path / "courier")}
    opening = (
        "from redis import Redis; from concurrent_cms.integrations.redis import RedisSketch; "
        f"sketch = RedisSketch(Redis('127.0.0.1', {port}), 'hits', epsilon=0.01, **{options})"
    )
    with (
        redis_server(port, tmp_path),
        Redis("127.0.0.1", port) as client,
        RedisSketch(client, "hits", epsilon=0.01, **options) as sketch,
    ):
        added = count_side_by_side(release, opening, sketch, "sketch.sync()")
        sketch.sync()
        theirs = run_python(f"{opening}; print(sketch['both'])", cwd=release).stdout
        assert sketch["both"] == int(theirs) == added
        assert client.keys() == [b"concurrent-cms:v%d:{hits}" % version]
        assert not options or sketch.top(1) == [("both", added)]


@pytest.mark.parametrize("one_folder", [False, True])
def test_a_steady_leader_is_found_beside_a_released_worker(release, one_folder, port, tmp_path):
    needs_version_2(release)
    clock = Clock(time.time() // 6 * 6 - 60)
    options = {"counter_bits": "auto", "window": 60, "top": 3}
    options["shared"] = str(tmp_path / "courier") if one_folder else None
    source = f"""
        import sys
        from redis import Redis
        from concurrent_cms.integrations.redis import RedisSketch

        now, client = {clock.now}, Redis("127.0.0.1", {port})
        sketch = RedisSketch(client, "hits", 3600, clock=lambda: now, **{options})
        for now in map(float, sys.stdin):
            sketch.add_many({{(now, number): 5 for number in range(100)}})
            sketch.sync()
            print(sketch["steady"], flush=True)
    """
    command = [sys.executable, "-c", textwrap.dedent(source)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        redis_server(port, tmp_path),
        Redis("127.0.0.1", port) as client,
        RedisSketch(client, "hits", 3600, clock=clock, **options) as sketch,
        subprocess.Popen(command, cwd=release, **pipes) as other,
    ):
        for number in range(10):
            clock.now += 6
            sketch.add_many({"steady": 2, **{(number, n): 5 for n in range(100)}})
            sketch.sync()
            print(clock.now, file=other.stdin, flush=True)
            assert int(other.stdout.readline()) == 2 * number + 2
            sketch.sync()
            assert number < 2 or sketch.top(1) == [("steady", 2 * number + 2)]
        assert sketch.total_count == 10_020


def limiter_of(release, path, clock):
    """Evaluates an expression about `limiter` in a worker of the release."""
    if "RateLimiter" not in (release / "concurrent_cms/__init__.py").read_text():
        pytest.skip("this release has no limiter")

    def in_release(expression):
        options = f"memory=2**16, shared='{path}', clock=lambda: {clock.now}"
        source = f"import concurrent_cms as c; limiter = c.RateLimiter(10, {options})"
        return run_python(f"{source}; print({expression})", cwd=release).stdout.strip()

    return in_release


def can_refund(release):
    return (release / "concurrent_cms/_storage/forgiven.py").exists()


@pytest.mark.parametrize("lowering", ["reset", "drain", "halve"])
def test_a_released_worker_runs_beside_refunds_and_is_no_more_generous(release, path, lowering):
    clock = Clock(0)
    in_release = limiter_of(release, path, clock)
    assert in_release("limiter.hit('key', 6).remaining") == "4"
    limiter = RateLimiter(10, memory=2**16, shared=path, clock=clock)
    assert (limiter.hit("key").remaining, limiter.clear("key")) == (3, True)
    clock.now = 30  # so that it does the rotating
    assert in_release("limiter.hit('key').remaining") == ("9" if can_refund(release) else "2")
    assert limiter.hit("key").remaining == 8
    in_release(f"limiter.admitted.{lowering}()")
    assert limiter.hit("key").remaining == int(in_release("limiter.peek('key', 0).remaining"))


def test_a_released_workers_refunds_are_kept_but_are_no_credit_in_a_backup(release, tmp_path):
    if not can_refund(release):
        pytest.skip("this release has no refunds")
    path, backup, clock = tmp_path / "live", tmp_path / "backup", Clock(0)
    in_release = limiter_of(release, path, clock)
    opened = functools.partial(RateLimiter, 10, memory=2**16, clock=clock)
    with opened(shared=path) as limiter:
        limiter.hit("key", 6), limiter.refund("key", 2)
    clock.now = 15
    assert in_release("limiter.refund('key'), limiter.hit('key').remaining") == "True 6"
    assert opened(shared=path).peek("key", 0).remaining == 6
    shutil.copytree(path, backup)
    in_release("[(limiter.hit('key'), limiter.refund('key')) for _ in range(20)]")
    assert opened(shared=path).peek("key", 0).remaining == 6
    shutil.copy(*path.rglob("*.forgiven"), *backup.rglob("*.forgiven"))
    restored = opened(shared=backup)
    assert sum(restored.hit("key").allowed for _ in range(50)) == 3


def test_a_release_counts_into_the_sketches_of_a_request_stats(release, path):
    needs_version_2(release)
    stats = RequestStats(3600, memory=2**16, shared=path)
    stats.record("key")
    source = f"import concurrent_cms as c; c.CountMinSketch.attach('{path}/errors').add('key')"
    run_python(source, cwd=release)
    assert [row.error_ratio for row in stats.top(by="errors")] == [1]


@pytest.mark.parametrize("arguments", ["", "--field 2", "--f 3 -n 40", "--match /p/(.)(.?)"])
def test_a_released_command_line_gives_the_same_list(release, path, arguments):
    if not (release / "concurrent_cms/_cli/tallying.py").exists():
        pytest.skip("this release has no tally")
    keys = zipf(60_000, 3000)
    path.write_text("".join(f" a,b {key}\t{key[:4]} x\r\n" for key in keys))
    command = sys.executable, "-m", "concurrent_cms", "tally", path, *arguments.split()
    ours, theirs = (run(*command, cwd=cwd).stdout.partition("\n\n")[0] for cwd in (ROOT, release))
    assert ours == theirs
