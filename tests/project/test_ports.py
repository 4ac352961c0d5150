"""A server under test must find its port free, whatever the tests beside it are doing."""

import pathlib
import socket

import pytest

from stress import loopback
from stress.support import fork, succeeds


def test_the_kernel_gives_no_client_a_port_that_is_meant_for_a_server():
    setting = pathlib.Path("/proc/sys/net/ipv4/ip_local_port_range")
    if not setting.exists() or (lowest := int(setting.read_text().split()[0])) < 32_768:
        pytest.skip("the kernel does not keep to Linux's usual ports for clients")
    assert max(loopback.free_port() for _ in range(50)) < lowest


def test_another_process_cannot_claim_a_port_before_its_server_starts(port):
    def claim():
        loopback._PORTS = [port]
        with pytest.raises(OSError, match="no port is free"):
            loopback.free_port()

    assert succeeds(fork(claim))
    socket.create_server(("127.0.0.1", port)).close()
