"""What differs between operating systems stays in one folder of C and one of Python."""

import re

import pytest

from ..support import ROOT

IN_C = r"\b(_WIN\d+|__(linux|APPLE|ANDROID|MINGW\d+|\w+BSD)__|_\w+_SOURCE|pthread_\w+)\b"
HEADERS = r"#include <(unistd|fcntl|sched|pthread|windows|time|sys/\w+)\.h>"
IN_PYTHON = r"sys\.platform|os\.name\b|hasattr\((os|mmap|signal)\b|\bos\.O_NO|\bos\.(fsync|link)\b"
MODULES = r"import (fcntl|termios|tty|select|pwd|resource|msvcrt|_winapi)\b"


@pytest.mark.parametrize(
    ("files", "pattern", "home"),
    [
        ("*.[ch]", f"{IN_C}|{HEADERS}", "_engines/native/core/system"),
        ("*.py", f"{IN_PYTHON}|{MODULES}", "_system"),
    ],
    ids=["C", "Python"],
)
def test_only_one_folder_knows_the_system(files, pattern, home):
    package = ROOT / "concurrent_cms"
    knowing = [file for file in package.rglob(files) if re.search(pattern, file.read_text())]
    assert knowing
    assert [file for file in knowing if not file.is_relative_to(package / home)] == []
