import pytest

from stress.linearizability import SETTINGS, Call, is_linearizable, violations

from ..support import in_a_small_process


@pytest.mark.parametrize("setting", SETTINGS)
def test_recorded_histories_are_linearizable(setting):
    assert in_a_small_process(violations, setting, 10) == 0


@pytest.mark.parametrize(
    ("other", "explained"),
    [
        (Call("count", 0, 0, began=15, ended=30), True),
        (Call("count", 0, 1, began=5, ended=15), True),
        (Call("count", 0, 0, began=21, ended=30), False),
        (Call("add", 0, 1, began=10, ended=20), False),
        (Call("drain", 0, (1, 0, 0), began=10, ended=20), False),
    ],
)
def test_the_check_tells_good_histories_from_bad(other, explained):
    assert is_linearizable([[Call("add", 0, 1, began=10, ended=20)], [other]]) == explained
