import asyncio
import contextlib
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi import FastAPI

from concurrent_cms import CountMinSketch, RateLimiter, Reporter, flush
from concurrent_cms.integrations import asgi
from concurrent_cms.integrations.redis import RedisSketch
from stress.support import fork, succeeds, wait_until

from ..support import kill

NEVER = 3600


def test_everything_reports_and_sends_and_keeps_running(Sketch, site):
    sketch = Sketch()
    with (
        RedisSketch(site.client, "hits", NEVER) as fleet,
        Reporter(sketch, lambda snapshot: fleet.add("key", snapshot["key"]), NEVER),
    ):
        for expected in 1, 2:
            sketch.add("key")
            flush()
            assert site.in_redis("hits") == expected


def test_callbacks_that_flush_only_send(Sketch, site):
    sketches, reports = [Sketch(), Sketch()], []

    def report(snapshot):
        reports.append(fleet.add("key", snapshot["key"]))
        for sketch in sketches:
            sketch.add("more")
        flush()
        assert site.in_redis("hits") >= 1

    with RedisSketch(site.client, "hits", NEVER) as fleet, contextlib.ExitStack() as running:
        for sketch in sketches:
            sketch.add("key")
            running.enter_context(Reporter(sketch, report, NEVER))
        flush()
        time.sleep(0.1)
        assert sorted(reports) == [1, 2]


def test_a_shared_files_counts_go_back_as_soon_as_a_report_fails(make, path):
    sketch, failures = make(shared=path), CountMinSketch(shared=f"{path}-failures")
    sketch.add("key", 1000)

    def work():
        Reporter(sketch, lambda _: failures.add("reports") / 0, 1).start()
        threading.Event().wait()

    worker = fork(work)
    wait_until(lambda: failures["reports"] and sketch["key"] == 1000, 10)
    time.sleep(0.1)
    kill(worker)
    assert sketch["key"] == 1000


def test_a_failed_flush_is_logged_and_loses_nothing(Sketch, caplog):
    sketch = Sketch()
    with Reporter(sketch, lambda _: 1 / 0, NEVER):
        sketch.add("key")
        flush()
        assert (sketch["key"], "a report failed" in caplog.text) == (1, True)


def test_one_process_reports_a_shared_file_and_a_fork_is_not_it(make, path):
    sketch, by_pid = make(shared=path), CountMinSketch(shared=f"{path}-reported")
    reporter = Reporter(sketch, lambda snapshot: by_pid.add(os.getpid(), snapshot["key"]), 0.001)

    def work():
        for _ in range(20):
            sketch.add("key")
            flush()
        reporter.stop()

    with reporter:
        assert all(map(succeeds, [fork(work) for _ in range(3)]))
    assert by_pid[os.getpid()] == by_pid.total_count == 60


@pytest.mark.parametrize("ending", ["stops", "dies"])
def test_another_process_takes_over(make, path, ending):
    sketch, by_pid = make(shared=path), CountMinSketch(shared=f"{path}-reported")
    reporter = Reporter(sketch, lambda snapshot: by_pid.add(os.getpid(), snapshot["key"]), 0.001)

    def work():
        with reporter:
            by_pid.add("started")
            wait_until(lambda: by_pid["stop"])
        threading.Event().wait()

    first = fork(work)
    wait_until(lambda: by_pid["started"])
    with reporter:
        sketch.add("key", 5)
        wait_until(lambda: by_pid[first] == 5)
        by_pid.add("stop") if ending == "stops" else kill(first)
        wait_until(lambda: sketch.add("key") and by_pid[os.getpid()])
    if ending == "stops":
        kill(first)


async def _raises(scope, receive, send):
    raise ValueError("only HTTP")


async def _returns(scope, receive, send):
    pass


async def _answers_with_http(scope, receive, send):
    await receive()
    await send({"type": "http.response.start", "status": 200})


async def _only_starts(scope, receive, send):
    await receive()
    await send({"type": "lifespan.startup.complete"})


@pytest.fixture(params=["CountingMiddleware", "RateLimitMiddleware"])
def live(request):
    """Runs an app's lifespan. Returns the messages sent and the count reported, in their order."""

    def live(app, sketch):
        heard, events = [], iter(["lifespan.startup", "lifespan.shutdown"])
        second = sketch if request.param == "CountingMiddleware" else RateLimiter(1, memory=2**16)
        middleware = getattr(asgi, request.param)(app, second)

        async def receive():
            sketch.add("key")
            return {"type": next(events)}

        async def send(message):
            heard.append(message["type"].removeprefix("lifespan."))

        def report(snapshot):
            # It would never finish if the event loop were waiting for the flush.
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0), runner.get_loop()).result(30)
            heard.append(snapshot["key"])

        with asyncio.Runner() as runner, Reporter(sketch, report, NEVER):
            runner.run(middleware({"type": "lifespan"}, receive, send))
        return heard

    return live


@pytest.mark.parametrize("app", [_raises, _returns, _answers_with_http, _only_starts, FastAPI()])
def test_asgi_middleware_flushes_at_shutdown(live, app):
    assert live(app, CountMinSketch()) == ["startup.complete", 2, "shutdown.complete"]


def test_the_flush_comes_after_the_apps_own_shutdown(live):
    sketch = CountMinSketch()

    @contextlib.asynccontextmanager
    async def lifespan(app):
        with ThreadPoolExecutor() as executor:
            asyncio.get_running_loop().set_default_executor(executor)
            yield
        sketch.add("key", 10)

    assert live(FastAPI(lifespan=lifespan), sketch) == ["startup.complete", 12, "shutdown.complete"]


def test_a_failed_startup_is_not_hidden(live):
    async def app(scope, receive, send):
        await receive()
        raise LookupError("no database")

    with pytest.raises(LookupError, match="no database"):
        live(app, CountMinSketch())


def test_an_error_that_may_be_a_failed_startup_is_shown(live, caplog):
    live(_raises, CountMinSketch())
    assert [(r.levelname, r.exc_info[0]) for r in caplog.records] == [("WARNING", ValueError)]
