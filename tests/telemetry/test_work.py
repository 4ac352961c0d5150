"""How much the native engine does for a key or a listing. It is counted, and never timed."""

import pathlib
from typing import NamedTuple

import pytest

from stress import builds

from ..counting.test_hashing import VECTOR_PATHS
from ..support import run

pytestmark = [pytest.mark.unsanitized, pytest.mark.posix]


class Work(NamedTuple):
    tables_for_a_new_key: float  # of a flood
    tables_for_a_listing: float
    share_added_one_by_one: float  # of the usual keys; the vector loop adds the rest
    slices_taken_between_merges: float  # into the synopsis
    tables_for_a_new_key_after_merges: float


@pytest.fixture(scope="module")
def work(built_once):
    core = (builds.ROOT / builds.ENGINES / "native/core").rglob("*.c")
    sources, flags = [pathlib.Path(__file__).with_name("work.c"), *core], ["-O1", "-g0"]
    program = built_once("work", lambda at: builds.compile_c(sources, at / "work", flags)) / "work"

    def measure(slices, events_a_slice, keys):
        printed = run(program, str(slices), str(events_a_slice), keys).stdout
        return Work(*map(float, printed.split()))

    return measure


@pytest.mark.parametrize("traffic", [(5000, "usual"), (20, "new"), (500, "new")])
def test_a_new_key_reads_almost_none_of_a_long_window(work, traffic):
    assert work(1000, *traffic).tables_for_a_new_key < 1


def test_a_listing_reads_few_more_tables_of_a_longer_window(work):
    short, long = (work(slices, 500, "new").tables_for_a_listing for slices in (50, 500))
    assert long < 2 * short


def test_the_recommended_sketch_stays_on_the_vector_path(work):
    recommended = work(10, 50_000, "usual")
    assert recommended.tables_for_a_new_key < 0.1
    assert "avx2" not in VECTOR_PATHS or recommended.share_added_one_by_one < 0.1


@pytest.mark.parametrize("slices", [10, 100])
def test_no_synopsis_is_built_for_a_few_keys_between_merges_but_one_is_for_a_flood(work, slices):
    done = work(slices, 5000, "usual")
    assert done.slices_taken_between_merges == 0
    assert done.tables_for_a_new_key_after_merges < 1
