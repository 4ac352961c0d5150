"""Real servers on loopback."""

import contextlib
import http.client
import os
import random
import signal
import socket
import subprocess

from .builds import ROOT
from .support import wait_until

# Linux gives any port from 32,768 up to any client, even while a server is starting on it.
_PORTS = range(20_000, 32_768)
_MOST_CLAIMS = 16
_claims = []


def free_port():
    """A port that stays free for a server which starts later, or stops and starts again."""
    for port in random.SystemRandom().choices(_PORTS, k=100):
        with socket.socket(type=socket.SOCK_DGRAM) as claim, contextlib.suppress(OSError):
            claim.bind(("127.0.0.1", port))  # keeps other test processes off it, but not the server
            socket.create_server(("127.0.0.1", port)).close()
            _claims.append(claim.detach())
            if len(_claims) > _MOST_CLAIMS:
                os.close(_claims.pop(0))
            return port
    raise OSError(f"no port is free in {_PORTS}")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _kill_with_its_workers(pid):
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        return
    import psutil  # only Windows needs it

    with contextlib.suppress(psutil.NoSuchProcess):
        for process in [server := psutil.Process(pid), *server.children(recursive=True)]:
            process.kill()


@contextlib.contextmanager
def serving(command, port, **environment):
    server = subprocess.Popen(
        command, cwd=ROOT, env={**os.environ, **environment}, start_new_session=True
    )
    try:
        wait_until(lambda: server.poll() is not None or is_listening(port))
        assert server.poll() is None, f"{command} did not start"
        yield server
    finally:
        _kill_with_its_workers(server.pid)
        server.wait()


def get(port, path="/", method="GET", source="127.0.0.1", **headers):
    client = http.client.HTTPConnection("127.0.0.1", port, timeout=30, source_address=(source, 0))
    with contextlib.closing(client):
        client.request(method, path, headers=headers)
        response = client.getresponse()
        response.body = response.read()
        return response


def _answers_ping(port):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(b"PING\r\n")
        return connection.recv(1) == b"+"


@contextlib.contextmanager
def redis_server(port, folder, *options):
    settings = ["--bind", "127.0.0.1", "--port", str(port), "--dir", str(folder), "--save", ""]
    with serving(["redis-server", *settings, "--logfile", "log", *options], port) as server:
        wait_until(lambda: _answers_ping(port))  # it listens while it is still loading its data
        yield server
