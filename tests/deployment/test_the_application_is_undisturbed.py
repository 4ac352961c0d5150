import pathlib
import socket
import time

import pytest
import redis
import redis.asyncio

from concurrent_cms.integrations.redis import RedisSketch
from stress.loopback import get
from stress.support import wait_until

from ..packages import needs
from ..support import run_python
from .test_what_is_kept import UWSGI

pytestmark = pytest.mark.unsanitized

PATCHES = {
    "gevent": "import gevent.monkey; gevent.monkey.patch_all(); from gevent import spawn",
    "eventlet": "import eventlet; eventlet.monkey_patch(); from eventlet import spawn",
}


@pytest.fixture(params=PATCHES)
def run_green(request):
    needs(request.param)

    def run_green(program, *arguments):
        source = f"""
            import warnings; warnings.simplefilter("ignore")
            {PATCHES[request.param]}
            import os, subprocess, sys, threading, time
            from concurrent_cms import CountMinSketch, Reporter
            say = lambda *words: print(*words, flush=True)
            {program}
        """
        done = run_python(source, *arguments)
        assert done.stderr == ""
        return done.stdout.splitlines()

    return run_green


def test_the_applications_greenlets_do_not_run_again_in_a_subprocess(run_green):
    program = """
            Reporter(CountMinSketch(), id, 3600).start()
            def job(number):
                say(number)
                subprocess.run(["true"])
                say("end")

            for number in range(4):
                spawn(job, number)
            time.sleep(1)
    """
    assert sorted(run_green(program)) == ["0", "1", "2", "3", *["end"] * 4]


def test_a_green_child_has_one_loop_and_can_stop_it(run_green):
    program = """
            loops = set()
            reporter = Reporter(CountMinSketch(), lambda _: loops.add(threading.get_ident()), 0.01)
            reporter.start()
            time.sleep(0.05)
            if os.fork() == 0:
                loops.clear()
                time.sleep(0.2)
                say(len(loops))
                reporter.stop()
                loops.clear()
                time.sleep(0.1)
                say(len(loops))
                os._exit(0)
            os.wait()
    """
    assert run_green(program) == ["1", "0"]


def test_a_green_child_does_not_finish_its_parents_report(run_green):
    program = """
            def report(snapshot):
                if snapshot.total_count:
                    reporting.append(True)
                    time.sleep(0.2)
                    say(os.getpid() == parent, snapshot.total_count)

            sketch, parent, reporting = CountMinSketch(), os.getpid(), []
            sketch.add("parent", 5)
            Reporter(sketch, report, 0.01).start()
            while not reporting:
                time.sleep(0.001)
            if os.fork() == 0:
                sketch.add("child")
                time.sleep(0.4)
                sys.exit()
            os.wait()
    """
    assert sorted(run_green(program)) == ["False 1", "True 5"]


@pytest.mark.parametrize("reporters", [1, 3])
def test_a_green_report_that_was_about_to_go_on_does_not_resume_in_a_child(run_green, reporters):
    program = """
            import greenlet
            def report(snapshot):
                if snapshot.total_count:
                    reporting.append(True)
                    while os.getpid() == parent:
                        time.sleep(0)
                    say("resumed in the child")

            parent, reporting, switches = os.getpid(), [], []
            for _ in range(int(sys.argv[1])):
                sketch = CountMinSketch()
                sketch.add("key")
                Reporter(sketch, report, 0.01).start()
            while len(reporting) < int(sys.argv[1]):
                time.sleep(0)
            greenlet.settrace(lambda *_: switches.append(True))
            if os.fork() == 0:
                time.sleep(0.05)
                switches.clear()
                time.sleep(0.01)
                say("still traced:", bool(switches))
                os._exit(0)
            os.wait()
            os._exit(0)
    """
    assert run_green(program, reporters) == ["still traced: True"]


def test_an_exit_from_a_signal_handler_is_not_taken_for_a_failed_report(run_green):
    program = """
            import signal
            signal.signal(signal.SIGTERM, lambda *_: sys.exit())
            signals = [signal.SIGTERM]

            def report(snapshot):
                while signals:
                    signal.raise_signal(signals.pop())
                say(snapshot.total_count)

            sketch = CountMinSketch()
            sketch.add("key")
            Reporter(sketch, report, 0.01).start()
            time.sleep(5)
            say("still here")
    """
    assert run_green(program) == ["1"]


def test_a_green_report_at_exit_can_look_up_a_host(run_green):
    program = """
            import socket
            def report(snapshot):
                socket.getaddrinfo("localhost", 80)
                say(snapshot.total_count)

            sketch = CountMinSketch()
            sketch.add("key")
            Reporter(sketch, report, 3600).start()
    """
    assert run_green(program) == ["1"]


def test_a_report_at_exit_can_look_up_a_host_if_gevent_is_patched_in_late():
    needs("gevent")
    program = """
        import socket
        import gevent.monkey
        from concurrent_cms import CountMinSketch, Reporter

        def report(snapshot):
            socket.getaddrinfo("localhost", 80)
            print(snapshot.total_count)

        sketch = CountMinSketch()
        Reporter(sketch, report, 3600).start()
        gevent.monkey.patch_all()
        sketch.add("key")
    """
    done = run_python(program)
    assert (done.stdout, done.stderr) == ("1\n", "")


@pytest.mark.parametrize("in_the_callback", ["pass", "flush()", "reporter.stop()"])
def test_a_thread_ends_cleanly_if_gevent_is_patched_in_after_it_starts(in_the_callback):
    needs("gevent")
    program = f"""
        import time
        import gevent.monkey
        from concurrent_cms import CountMinSketch, Reporter, flush

        def report(snapshot):
            if snapshot.total_count:
                {in_the_callback}
                print(snapshot.total_count)

        sketch = CountMinSketch()
        reporter = Reporter(sketch, report, 0.01)
        reporter.start()
        time.sleep(0.05)
        gevent.monkey.patch_all()
        sketch.add("key")
        time.sleep(0.1)
    """
    done = run_python(program)
    assert (done.stdout, done.stderr) == ("1\n", "")


def test_green_forks_in_the_middle_of_syncs_lose_and_repeat_nothing(run_green, site):
    program = """
            import gc
            from redis import Redis
            from concurrent_cms.integrations.redis import RedisSketch
            gc.freeze()  # or each child's exit spends most of its time on these modules
            client = Redis("127.0.0.1", int(sys.argv[1]), socket_timeout=0.5)
            fleet = RedisSketch(client, "hits", 0.001, epsilon=0.1)
            for _ in range(10):
                fleet.add("key")
                time.sleep(0.002)
                if os.fork() == 0:
                    fleet.add("key")
                    time.sleep(0.01)
                    sys.exit()
                os.wait()
    """
    run_green(program, site.redis_port)
    assert site.in_redis("hits", epsilon=0.1) == 20


@pytest.mark.parametrize("master", ["--master", ""])
def test_uwsgi_workers_have_our_threads_and_its_master_has_none(site, master):
    needs("uwsgi")
    recycling = "--max-requests 1 --min-worker-lifetime 0" if master else "--processes 2"
    line = f"{UWSGI.replace('--master', master)} {recycling}"
    with site.serving(line, INTERVAL="0.002") as server:
        for _ in range(5):
            assert get(site.port).status == 200
            threads = list(pathlib.Path(f"/proc/{server.pid}/task").iterdir())
            assert len(threads) == 1 or not master
        wait_until(lambda: site.kept() == (5, 5) and site.in_redis("shared") == 5, pause=0.05)


@pytest.fixture
def silent_port():
    """Connections are accepted and never answered."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


def test_uwsgi_starts_when_redis_is_silent(site, silent_port):
    needs("uwsgi")
    site.redis_port, started = silent_port, time.monotonic()
    with site.serving(UWSGI):
        assert get(site.port).status == 200
    assert time.monotonic() - started < 20


@pytest.mark.parametrize("shared", [False, True])
def test_a_silent_redis_holds_up_neither_the_start_nor_the_exit(silent_port, path, shared):
    source = f"""
        import atexit, time
        atexit.register(lambda: print(time.monotonic() - started))
        from redis import Redis
        from concurrent_cms.integrations.redis import RedisSketch

        client, started = Redis("127.0.0.1", {silent_port}, socket_timeout=None), time.monotonic()
        options = {{"shared": {str(path) if shared else None!r}}}
        sketches = [RedisSketch(client, name, **options) for name in "ab"]
        print((time.monotonic() - started) / 2, sum(sketch.add("key") for sketch in sketches))
        started = time.monotonic()
    """
    done = run_python(source)
    to_start, added, to_exit = map(float, done.stdout.split())
    assert (to_start < 3, added, to_exit < 8) == (True, 2, True)  # with room for a busy machine
    assert done.stderr.count("no answer yet") == 2
    assert "counts may be unsent" in done.stderr


def test_clients_that_cannot_work_are_refused(site):
    with pytest.raises(TypeError, match="not a pipeline"):
        RedisSketch(site.client.pipeline(), "hits")
    with pytest.raises(TypeError, match=r"not one from redis\.asyncio"):
        RedisSketch(redis.asyncio.Redis(host="127.0.0.1", port=site.redis_port), "hits")
