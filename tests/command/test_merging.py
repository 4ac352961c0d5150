import itertools

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._cli import main
from stress.support import Clock


@pytest.fixture
def merged(tmp_path, capsys):
    """The sum of sketches or files, and the warning."""
    numbers = itertools.count()

    def run(*parts):
        files = [tmp_path / f"sketch{next(numbers)}" for _ in range(len(parts) + 1)]
        for part, file in zip(parts, files, strict=False):
            part.save(file)
        assert main(["merge", *map(str, files[:-1]), "-o", str(files[-1])]) == 0
        return CountMinSketch.load(files[-1], clock=Clock()), capsys.readouterr().err

    return run


def sketch_of(*counts, **options):
    sketch = CountMinSketch.from_memory(2**20, counter_bits="auto", clock=Clock(), **options)
    for some in counts:
        sketch.add_many(some)
    return sketch


def own_keys(number, count, keys=100):
    return {f"{number}-{key}": count for key in range(keys)}


@pytest.mark.parametrize("window", [None, 60])
def test_a_leader_that_one_input_lists_is_ranked_by_the_whole_sum(merged, window):
    first = sketch_of({"spread": 5}, top=4, window=window)
    others = [sketch_of(own_keys(n, 30), {"spread": 5}, top=4, window=window) for n in range(9)]
    for parts in [first, *others], [*others, first]:
        assert merged(*parts)[0].top(1) == [("spread", 50)]


@pytest.mark.parametrize("window", [None, 60])
def test_it_warns_if_a_leader_may_be_in_no_inputs_list(merged, window):
    counts = {"heavy": 500}, {"spread": 20}
    total, warning = merged(
        *(sketch_of(own_keys(n, 30), *counts, top=4, window=window) for n in range(3))
    )
    assert (total["spread"], "spread" in dict(total.top())) == (60, False)
    assert "up to 90" in warning
    assert "the first 1 of the 4" in warning


def test_a_sum_of_sums_warns_too(merged):
    def half(name):
        parts = [sketch_of(own_keys((name, n), 30), {"spread": 29}, top=4) for n in range(2)]
        parts[0].add_many(own_keys(name, 100, keys=4))
        total, warning = merged(*parts)
        assert not warning
        return total

    total, warning = merged(half("a"), half("b"))
    assert (total["spread"], total.top(1)[0][1], "up to 120" in warning) == (116, 100, True)


def test_a_list_that_is_sure_gets_no_warning(merged):
    leaders = own_keys("both", 100, keys=4)
    assert merged(*(sketch_of(leaders, own_keys(n, 30), top=4) for n in range(3)))[1] == ""
    assert merged(sketch_of(own_keys(0, 30), top=4))[1] == ""
    assert merged(sketch_of({"a": 1}), sketch_of({"a": 1}))[1] == ""


@pytest.mark.parametrize("window", [[], ["--window", 600]])
def test_tallies_that_differ_only_in_their_length_merge(log, tmp_path, output, window):
    log.write_text("".join(f"{number}\nheavy\n" for number in range(3000)))
    files = [tmp_path / str(n) for n in (5000, 3, 300)]
    for file in files:
        output("tally", log, "-n", file.name, "-o", file, *window)
    output("merge", *files, "-o", tmp_path / "sum")
    assert output("top", tmp_path / "sum", "-n", 1) == "9000  heavy\n"
