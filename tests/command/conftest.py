import json

import pytest

from concurrent_cms._cli import main


@pytest.fixture
def output(capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    return run


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def tally(log, output):
    def run(data, *arguments, name="log"):
        log.with_name(name).write_bytes(data.encode() if isinstance(data, str) else data)
        return json.loads(output("tally", log.with_name(name), "--json", *arguments))

    return run


@pytest.fixture
def failure(capsys):
    def run(*arguments):
        try:
            status = main(["tally", *map(str, arguments)])
        except SystemExit as exit:
            status = exit.code
        out, error = capsys.readouterr()
        assert (status in (1, 2), out, error.count("\n")) == (True, "", 1)
        return error

    return run
