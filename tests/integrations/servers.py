"""A Redis cluster on loopback, and a proxy that can break its traffic."""

import contextlib
import socket
import threading

from redis import Redis

from stress.loopback import free_port, redis_server
from stress.support import wait_until


@contextlib.contextmanager
def cluster_server(folder):
    """A cluster of one node, and its port."""
    port = free_port()
    options = f"--cluster-enabled yes --cluster-port {free_port()} --cluster-announce-ip 127.0.0.1"
    with redis_server(port, folder, *options.split()) as server, Redis("127.0.0.1", port) as node:
        node.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        wait_until(lambda: node.cluster("INFO")["cluster_state"] == "ok")
        yield server, port


class Proxy:
    """Passes traffic to a port. `sabotage(request)` may name a way to break that exchange."""

    def __init__(self, port):
        self.sabotage = lambda request: None
        self.withheld = []
        self._upstream = "127.0.0.1", port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(
                    target=self._relay, args=self._listener.accept()[:1], daemon=True
                ).start()

    def _relay(self, client):
        with (
            client,
            contextlib.suppress(OSError),
            socket.create_connection(self._upstream) as server,
            client.makefile("rb") as requests,
            server.makefile("rb") as replies,
        ):
            while request := _read_message(requests):
                how = self.sabotage(request)
                if how == "withhold request":
                    self.withheld.append(request)
                    return
                server.sendall(request)
                reply = _read_message(replies)
                if how == "cut reply":
                    client.sendall(reply[: len(reply) // 2])
                    return
                client.sendall(reply)


def _read_message(stream):
    """One value of the Redis protocol, as it was sent."""
    line = stream.readline()
    if line[:1] == b"$" and int(line[1:]) >= 0:
        return line + stream.read(int(line[1:]) + 2)
    if line[:1] in (b"*", b"%"):
        items = int(line[1:]) * (2 if line[:1] == b"%" else 1)
        return line + b"".join(_read_message(stream) for _ in range(items))
    return line
