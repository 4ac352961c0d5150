import itertools
import sys

import pytest
from websockets.sync.client import connect

from concurrent_cms import CountMinSketch
from stress.loopback import free_port, get, serving
from stress.support import in_threads

LIMIT = 300


def serving_module(arguments, port, path):
    command = [sys.executable, "-m", *arguments.split()]
    return serving(command, port, SKETCH=str(path), LIMIT=str(LIMIT))


def answered(port, path="/"):
    """A worker that is being recycled drops connections that it has accepted and not yet read."""
    while True:
        try:
            return get(port, path)
        except ConnectionError:
            pass


def check_limit(port, path):
    """Returns the workers that answered."""
    responses = list(
        itertools.chain(*in_threads(16, lambda _: [answered(port) for _ in range(30)]))
    )
    passed = [response for response in responses if response.status == 200]
    refused = [response for response in responses if response.status != 200]
    assert len(passed) == CountMinSketch.attach(path)["127.0.0.1"] == LIMIT
    assert {(r.status, r.body) for r in refused} == {(429, b"Too Many Requests\n")}
    assert all(3540 < int(r.getheader("Retry-After")) <= 3960 for r in refused)
    return {int(response.body.removeprefix(b"pid ")) for response in passed}


@pytest.mark.parametrize("preload", ["", "--preload"])
def test_gunicorn_lets_exactly_the_limit_through(path, preload):
    port = free_port()
    workers = f"--workers 4 --threads 4 --max-requests 40 {preload}"
    options = f"--bind 127.0.0.1:{port} {workers} --no-control-socket"
    with serving_module(f"gunicorn {options} tests.integrations.apps:wsgi_app", port, path):
        assert len(check_limit(port, path)) > 4  # so some were recycled


def test_uvicorn_lets_exactly_the_limit_through(path):
    port = free_port()
    options = f"--host 127.0.0.1 --port {port} --workers 2 --lifespan on --no-access-log"
    with serving_module(f"uvicorn {options} tests.integrations.apps:asgi_app", port, path):
        check_limit(port, path)
        with connect(f"ws://127.0.0.1:{port}", proxy=None) as websocket:
            websocket.send("past the limit")
            assert websocket.recv() == "PAST THE LIMIT"
    assert CountMinSketch.attach(path)["started"] >= 1
