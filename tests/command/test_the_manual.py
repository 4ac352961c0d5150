import os
import re
import shlex

import pytest

from ..project.test_docs import examples
from ..support import ROOT, run, run_python
from .running import COMMAND


@pytest.mark.posix
def test_each_command_prints_what_the_manual_shows(tmp_path):
    page = ROOT / "docs/command.md"
    place = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
    run_python("".join(code for code, _ in examples(page)), **place)
    steps = re.findall(r"^\$ (.*)\n((?:[^$`\n].*\n|\n)*)", page.read_text("utf-8"), re.MULTILINE)
    assert steps
    for command, shown in steps:
        assert (
            run("sh", "-c", command.replace("concurrent-cms", shlex.join(COMMAND)), **place).stdout
            == shown
        )
