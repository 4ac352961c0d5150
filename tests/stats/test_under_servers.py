import contextlib
import itertools
import pathlib
import sys

import pytest
from redis import Redis
from websockets.sync.client import connect

from concurrent_cms import RequestStats, SketchError
from concurrent_cms.integrations.redis import RedisSketch
from stress.loopback import get, redis_server, serving
from stress.support import fork, in_threads, succeeds, wait_until

from ..integrations.test_web_servers import answered
from ..packages import needs
from ..support import ROOT
from .traffic import measures, serve

pytestmark = pytest.mark.unsanitized

GUNICORN = "gunicorn --bind 127.0.0.1:PORT --no-control-socket tests.stats.apps:wsgi_app"
RECYCLING = f"{GUNICORN} --workers 3 --threads 4 --max-requests 60"
UVICORN = "uvicorn --host 127.0.0.1 --port PORT --workers 2 --lifespan on tests.stats.apps:asgi_app"


def started(line, port, folder, **environment):
    program, *arguments = line.replace("PORT", str(port)).split()
    command = [pathlib.Path(sys.executable).with_name(program), *arguments]
    return serving(command, port, FOLDER=str(folder), **environment)


def scrape(port):
    """The worker that answered, and its samples but for the span, which goes on growing."""
    pid, *lines = answered(port, "/metrics").body.decode().splitlines()
    return pid, frozenset(line for line in lines if not line.startswith(("#", "tenants_span")))


@pytest.mark.parametrize(
    ("line", "multiprocess"),
    [(RECYCLING, False), (f"{RECYCLING} --preload", True), (UVICORN, False), (UVICORN, True)],
    ids=["gunicorn", "gunicorn-multiprocess", "uvicorn", "uvicorn-multiprocess"],
)
def test_the_total_is_exact_and_every_worker_exports_one_table(
    line, multiprocess, port, path, tmp_path
):
    paths = ["/large/200"] * 30 + ["/small/503", "/small/200", "/small/500"]
    environment = {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path)} if multiprocess else {}
    with started(line, port, path, **environment), RequestStats(3600, shared=path) as stats:
        responses = in_threads(8, lambda _: [answered(port, one) for one in paths])
        if line == UVICORN:
            with connect(f"ws://127.0.0.1:{port}/socket/200", proxy=None) as websocket:
                assert websocket.recv() == "hello"
        else:
            assert len({one.body for one in itertools.chain(*responses)}) > 3  # some were recycled
        wait_until(lambda: stats.total().requests >= 264)  # a client can have its answer first
        tables = {}
        wait_until(lambda: tables.update(in_threads(4, lambda _: scrape(port))) or len(tables) > 1)
        assert measures(stats.total())[:2] == (264, 16)
    (table,) = set(tables.values())
    assert table >= {
        'tenants_requests{key="large",type="str"} 240.0',
        'tenants_requests{key="small",type="str"} 24.0',
        'tenants_errors{key="small",type="str"} 16.0',
        'tenants_requests{key="other",type="other"} 0.0',
        *["served_total 264.0"] * multiprocess,
    }


@pytest.mark.parametrize(
    "line",
    [
        GUNICORN,
        "waitress-serve --listen 127.0.0.1:PORT tests.stats.apps:wsgi_app",
        "uwsgi --http-socket 127.0.0.1:PORT --disable-logging --module tests.stats.apps:wsgi_app",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_file_is_served_whole_and_recorded_once(line, port, path):
    needs(line.split()[0].removesuffix("-serve"))
    with started(line, port, path), RequestStats(3600, shared=path) as stats:
        assert get(port, "/file/200").body == (ROOT / "tests/stats/apps.py").read_bytes()
        get(port, "/after/200")
        wait_until(lambda: stats.row("file").requests and stats.row("after").requests)
        assert measures(stats.total())[:2] == (2, 0)


def test_two_machines_see_one_table_through_redis(port, tmp_path):
    @contextlib.contextmanager
    def on(machine):
        def make(name):
            options = {"counter_bits": "auto", "conservative": True, "window": 3600, "top": 100}
            folder = tmp_path / machine / name
            return RedisSketch(client, f"tenants-{name}", 0.05, shared=folder, seed=7, **options)

        with Redis("127.0.0.1", port) as client, RequestStats.from_sketches(make) as stats:
            yield stats

    def work(machine):
        with on(machine) as stats:
            serve(stats, "large", 100)
            serve(stats, long_key, 5, seconds=2, errors=3)

    def table(stats):
        rows = *stats.top(by="errors"), *stats.top(1, last=600, above_noise=True), stats.total()
        return list(map(measures, rows))

    long_key = "small" * 200
    expected = [(20, 12, 20, 40), (400, 0, 0, 4), (420, 12, 20, 44)]
    with redis_server(port, tmp_path):
        assert all(map(succeeds, [fork(work, machine) for machine in "aabb"]))
        with on("a") as first, on("b") as second:
            wait_until(lambda: table(first) == table(second) == expected)
            assert first.rising(600, 1)[0][0] == "large"
            with pytest.raises(SketchError, match="the fleet's"):
                first.reset()
        with pytest.raises(SketchError, match="closed"):
            first.record("late")


def test_one_redis_key_for_all_four_is_refused(port, tmp_path):
    with redis_server(port, tmp_path), contextlib.ExitStack() as opened:
        client = opened.enter_context(Redis("127.0.0.1", port))
        with pytest.raises(SketchError, match="of its own"):
            RequestStats.from_sketches(
                lambda _: opened.enter_context(RedisSketch(client, "same", window=60, top=5))
            )
