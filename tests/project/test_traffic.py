import lzma
import struct
import sys

import pytest

from concurrent_cms import CountMinSketch
from stress import __main__ as traffic


@pytest.fixture
def main(path, monkeypatch):
    path.write_bytes(lzma.compress(struct.pack(">3i", -1, 7, 7) * 100))
    monkeypatch.setattr(sys, "argv", ["stress", "--trace", str(path)])
    return traffic.main


def test_a_trace_is_counted_on_both_engines(main, capsys):
    assert main() == 0
    assert capsys.readouterr().out.count("/p/7  about     200  truly     200") == 2


def test_a_lost_count_fails_the_run(main, monkeypatch):
    class Forgetful(CountMinSketch):
        def increment(self, key):
            return key == "/p/7" and super().add(key)

    monkeypatch.setattr(traffic, "LockedSketch", Forgetful)
    assert main() == 1
