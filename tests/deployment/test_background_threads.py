import sys
import threading
import time

import pytest

from concurrent_cms import CountMinSketch, Reporter
from stress.loopback import get, serving
from stress.support import fork, succeeds, wait_until

from ..support import in_a_small_process

pytestmark = pytest.mark.unsanitized


def is_reporting():
    time.sleep(0.02)
    return any(thread.name == "concurrent-cms-reporter" for thread in threading.enumerate())


def preloaded(path):
    Reporter(CountMinSketch(shared=path), id, 0.001).start()

    def app(environ, start_response):
        start_response("200 OK" if is_reporting() else "500 Dead", [])
        return [b""]

    return app


def every_fork_is_reporting(make, path):
    with Reporter(make(shared=path), id, 0.001):
        return all(succeeds(fork(wait_until, is_reporting, 0)) for _ in range(40))


@pytest.mark.usefixtures("eager_switching")
def test_a_shared_sketchs_reporter_lives_in_every_fork(make, path):
    assert in_a_small_process(every_fork_is_reporting, make, path)


def test_it_lives_in_every_preloaded_worker(path, port):
    options = f"--bind 127.0.0.1:{port} --no-control-socket --preload --workers 30 --max-requests 1"
    command = [sys.executable, "-m", "gunicorn", *options.split()]
    with serving([*command, f"{__name__}:preloaded('{path}')"], port):
        assert [get(port).status for _ in range(30)] == [200] * 30


def test_an_unexpected_error_is_logged_and_the_thread_goes_on(Sketch, caplog):
    errors, reports = [KeyError("first"), KeyError("second")], []

    class Unlucky(Reporter):
        def _take_role(self):
            if errors and threading.current_thread() is not threading.main_thread():
                raise errors.pop()
            return True

    with Unlucky(Sketch(), reports.append, 0.001):
        wait_until(lambda: reports, 5)
    assert [record.exc_info[0] for record in caplog.records] == [KeyError, KeyError]
