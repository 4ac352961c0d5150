"""Real servers on loopback."""

import contextlib
import http.client
import os
import signal
import socket
import subprocess

from .builds import ROOT
from .support import wait_until


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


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
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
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
