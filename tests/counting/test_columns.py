import datetime
import decimal
import importlib
import math
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, SketchError
from concurrent_cms._api import columns

from ..packages import needs
from ..support import peak_growth, run_python, zipf

LARGE = 2**63 - 1  # a float cannot hold it
NEW_YEAR = datetime.datetime(2020, 1, 1)


def in_pieces(values, kind=None):
    array = pa.array(values, kind or pa.string())
    return pa.chunked_array([array[:3], array[3:3], array[3:]])


def coded(values, index, kind):
    """With a null in the dictionary, and a dictionary that starts part-way into its buffers."""
    dictionary = list(dict.fromkeys(values))
    indices = pa.array(map(dictionary.index, values), index)
    return pa.DictionaryArray.from_arrays(indices, pa.array(["unused", *dictionary], kind)[1:])


def series(dtype):
    return lambda values: pd.Series(values, [f"row {n}" for n in range(len(values))], dtype)


def pl():
    needs("polars")
    return importlib.import_module("polars")


def polars_series(values):
    return pl().Series(values)


def arrow(kind):
    return lambda values: pa.array(values, kind)


# Each is given text and None. A null is the key None, or in these few, NaN.
NAN_FOR_NULL = {
    "pandas str": series("str"),
    "pandas str in Python": series(pd.StringDtype("python", na_value=math.nan)),
    "pandas categorical": series("category"),
    "pandas categorical index": pd.CategoricalIndex,
    "pandas categories of objects": lambda values: series(object)(values).astype("category"),
}
TEXT_COLUMNS = {
    **NAN_FOR_NULL,
    "pandas object": series(object),
    "pandas string in Python": series("string[python]"),
    "pandas string in Arrow": series("string[pyarrow]"),
    "pandas Arrow type": series(pd.ArrowDtype(pa.string())),
    "pandas index": lambda values: pd.Index(values, "string"),
    "pandas array": lambda values: pd.array(values, "string"),
    "Arrow string": arrow(pa.string()),
    "Arrow large string": arrow(pa.large_string()),
    "Arrow view": arrow(pa.string_view()),
    "Arrow chunked": in_pieces,
    "Arrow dictionary": lambda values: in_pieces(values).dictionary_encode(),
    "Arrow 8-bit dictionary": lambda values: coded(values, pa.int8(), pa.string()),
    "Arrow 16-bit dictionary": lambda values: coded(values, pa.uint16(), pa.string_view()),
    "Arrow 64-bit dictionary": lambda values: coded(values, pa.int64(), pa.large_string()),
    "polars string": lambda values: pl().Series(values, dtype=pl().String),
    "polars chunked": lambda values: pl().from_arrow(in_pieces(values), rechunk=False),
    "polars categorical": lambda values: pl().Series(values, dtype=pl().Categorical),
    "polars enum": lambda values: pl().Series(values, dtype=pl().Enum(sorted({*values} - {None}))),
    "NumPy object": lambda values: np.array(values, object),
    "NumPy StringDType": lambda values: np.array(values, np.dtypes.StringDType(na_object=None)),
}
TEXTS = [
    "a",
    None,
    "",
    "é",
    "twelve bytes",
    "thirteen byte",
    "a",
    "日本" * 200,
    None,
    "a\0",
    "🙂",
] * 2


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    monkeypatch.setattr(columns, "ROWS_AT_A_TIME", 7)


def assert_counts_as(Sketch, column, values):
    for options in {}, {"top": 50}:  # without top keys, a batch keeps no text
        sketch, expected = Sketch(0.05, **options), CountMinSketch(0.05, **options)
        sketch.add_many(column)
        expected.add_many(values)
        assert sketch.to_bytes() == expected.to_bytes()
        assert sketch.count_many(column) == expected.count_many(values)


@pytest.mark.parametrize("kind", TEXT_COLUMNS)
def test_a_text_column_counts_as_its_values(Sketch, kind):
    column = TEXT_COLUMNS[kind](TEXTS)
    values = [math.nan if text is None and kind in NAN_FOR_NULL else text for text in TEXTS]
    for part in slice(None), slice(3, -2), slice(0):
        assert_counts_as(Sketch, column[part], values[part])


@given(
    st.sampled_from(sorted(TEXT_COLUMNS.keys() - NAN_FOR_NULL.keys())),
    st.lists(st.none() | st.text(max_size=20), max_size=30),
    st.integers(0, 9),
)
def test_any_text_counts_as_its_values(kind, values, start):
    assert_counts_as(CountMinSketch, TEXT_COLUMNS[kind](values)[start:], values[start:])


@given(
    st.lists(st.text(st.characters(exclude_categories=()) | st.sampled_from("a\0")), max_size=20)
    | st.lists(st.binary(max_size=20), min_size=1, max_size=20),
    st.sampled_from([1, 2, -1]),
    st.sampled_from("<>"),
)
def test_padded_numpy_text_counts_as_its_values(values, step, order):
    array = np.array(values)
    array = array.astype(array.dtype.newbyteorder(order))[::step]
    assert_counts_as(CountMinSketch, array, array.tolist())


def test_numpy_text_keeps_each_length_of_utf8(Sketch):
    values = ["\x7f", "\x80", "\u07ff", "\u0800", "\ud800", "\uffff", "\U00010000\U0010ffff", "Ā"]
    assert_counts_as(Sketch, np.array(values), values)


@pytest.mark.parametrize("missing", [math.nan, pd.NA, "unknown"], ids=str)
def test_a_numpy_null_is_its_na_object(Sketch, missing):
    values = ["a", missing, "b" * 300] * 4
    array = np.array(values, np.dtypes.StringDType(na_object=missing))
    assert_counts_as(Sketch, array[::-2], values[::-2])


def test_an_na_object_need_not_be_a_key_until_it_is_used(Sketch):
    assert_counts_as(Sketch, np.array(["a"], np.dtypes.StringDType(na_object=object())), ["a"])


@pytest.mark.parametrize(
    "make", [arrow(pa.binary()), arrow(pa.large_binary()), arrow(pa.binary_view()), polars_series]
)
def test_a_binary_column_counts_as_bytes(Sketch, make):
    values = [b"a", None, b"", b"\xf7", b"\xf8", b"\xfc", b"\xff" * 20, b"a\0"]
    assert_counts_as(Sketch, make(values), values)


class Stripped(np.ndarray):
    """Its items are not what its memory holds."""

    def __iter__(self):
        return map(str.strip, self.tolist())


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (pd.Series([LARGE, None], dtype="Int64"), [LARGE, None]),
        (pd.Series([2**64 - 1, None], dtype="UInt64"), [2**64 - 1, None]),
        (pd.Series([LARGE, None], dtype="int64[pyarrow]"), [LARGE, None]),
        (pd.Series(pd.Categorical.from_codes([0, -1], [LARGE])), [LARGE, math.nan]),
        (pa.array([LARGE, None]), [LARGE, None]),
        (pa.array([LARGE, None]).dictionary_encode(), [LARGE, None]),
        (pd.Series(range(20), range(20, 0, -1)), list(range(20))),
        (pd.Series([1.5, None]), [1.5, math.nan]),
        (pd.Series([1.5, None], dtype="Float64"), [1.5, None]),
        (pa.array([1.5, math.nan, None]), [1.5, math.nan, None]),
        (pd.Series([True, None], dtype="boolean"), [True, None]),
        (pd.Series([NEW_YEAR, None]), [NEW_YEAR, None]),
        (pd.Series([NEW_YEAR, None], dtype="category"), [NEW_YEAR, None]),
        (pd.Series([NEW_YEAR, None]).dt.tz_localize("UTC"), ["2020-01-01T00:00:00+00:00", None]),
        (pa.array([NEW_YEAR, None]), [NEW_YEAR, None]),
        (pd.Series(["a", pd.NA, pd.NaT, math.nan, 1]), ["a", None, None, math.nan, 1]),
        (pd.Series(["a", None], dtype="string").astype("category"), ["a", None]),
        (pd.Series([(1, "a"), 2, None], dtype="category"), [(1, "a"), 2, math.nan]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), [("a", 1), ("b", 2)]),
        (pa.nulls(2), [None, None]),
        (np.array(["a  "]).view(Stripped), ["a"]),
    ],
)
def test_other_columns_count_as_their_values(Sketch, column, values):
    assert_counts_as(Sketch, column, values)


@pytest.mark.parametrize("value", [LARGE, 1.5, -math.nan, NEW_YEAR.date()])
def test_other_columns_of_polars_count_as_their_values(Sketch, value):
    assert_counts_as(Sketch, polars_series([value, None]), [value, None])


def test_pandas_markers_are_none_outside_a_column_too(Sketch):
    sketch = Sketch(top=2)
    sketch.add_many([pd.NA, pd.NaT, ("a", pd.NA)])
    assert sketch.top() == [(None, 2), (("a", None), 1)]


@pytest.mark.parametrize("make", [pa.array, polars_series, pd.Series, np.array])
def test_a_long_column_is_exact_and_comes_back_as_text(make, monkeypatch):
    monkeypatch.undo()
    keys, sketch = zipf(50_000, 5), CountMinSketch(top=5)
    sketch.add_many(make(keys))
    assert sketch.top() == Counter(keys).most_common()


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["a"] * 20 + [[]]),
        pd.Series(["a"] * 20 + [decimal.Decimal(1)], dtype="category"),
        pa.array([None] * 20 + [[1]]),
        np.array(["a"] * 20 + [...], np.dtypes.StringDType(na_object=...)),
    ],
    ids=lambda column: type(column).__module__,
)
def test_one_bad_item_adds_nothing(Sketch, column):
    sketch = Sketch()
    with pytest.raises(TypeError, match="a key must be"):
        sketch.add_many(column)
    assert sketch.to_bytes() == Sketch().to_bytes()


def test_one_bad_item_of_polars_adds_nothing(Sketch):
    test_one_bad_item_adds_nothing(Sketch, polars_series([None] * 20 + [{"a": 1}]))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.DictionaryArray.from_arrays([0, 1], ["a"], safe=False), "outside its dictionary"),
        (pa.DictionaryArray.from_arrays([0, -1], ["a"], safe=False), "outside its dictionary"),
        (np.array([97, 0x110000], np.uint32).view("U1"), "past U"),
    ],
    ids=["index", "negative index", "code point"],
)
def test_a_damaged_column_adds_nothing(column, message):
    sketch = CountMinSketch()
    with pytest.raises(ValueError, match=message):
        sketch.add_many(column)
    assert sketch.is_empty


@pytest.mark.parametrize("keys_as", [pd.Series, pa.array, iter])
@pytest.mark.parametrize("counts_as", [pd.array, pa.array, polars_series])
def test_counts_may_be_a_column(Sketch, keys_as, counts_as):
    keys, sketch = list("abcdefghij"), Sketch()
    sketch.add_many(keys_as(keys), counts_as([*range(9), LARGE]))
    assert sketch.count_many(keys) == [*range(9), LARGE]


@pytest.mark.parametrize("make", [pd.array, pa.array, polars_series])
@pytest.mark.parametrize(
    ("counts", "error"), [([1, None], TypeError), ([1, -1], SketchError), ([1], SketchError)]
)
def test_a_bad_column_of_counts_adds_nothing(Sketch, make, counts, error):
    sketch = Sketch()
    with pytest.raises(error, match="count"):
        sketch.add_many(make(["a", "b"]), make(counts))
    assert sketch.is_empty


@pytest.mark.parametrize(
    ("library", "column"),
    [
        ("polars", "polars.Series(['a'], dtype=polars.Categorical)"),
        ("pyarrow", "pyarrow.nulls(1, pyarrow.string())"),  # `pyarrow.array` imports pandas itself
    ],
)
def test_no_library_is_imported_for_another(library, column):
    needs(library)
    source = f"""
        import sys
        from concurrent_cms import CountMinSketch

        def loaded():
            return set(sys.modules).intersection(["numpy", "pandas", "polars", "pyarrow"])

        CountMinSketch().add_many(iter("a"))
        print(*loaded())
        import {library}
        column = {column}
        before = loaded()
        CountMinSketch().add_many(column)
        print(*loaded() - before)
    """
    assert run_python(source).stdout == "\n\n"


@pytest.mark.posix
@pytest.mark.unsanitized
def test_no_object_is_held_for_each_row(Sketch):
    rows = 300_000
    setup = (
        f"import pyarrow, numpy; sketch = {Sketch.__name__}(0.1, 0.5); "
        f"numbers = pyarrow.array(numpy.arange({rows}) + 1000); "
        "texts = numbers.cast('string'); sketch.add_many(texts[:20_000], numbers[:20_000])"
    )
    # A list of the strings alone would take 64 bytes a row, and one of the counts 40.
    assert peak_growth(setup, "sketch.add_many(texts, numbers)") < 48 * rows


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table, pa.record_batch, "polars"])
def test_a_whole_table_is_refused(Sketch, table):
    sketch, columns = Sketch(), {"user": ["ann"], "path": ["/"]}
    frame = polars_series(["ann"]).to_frame() if table == "polars" else table(columns)
    for call in sketch.add_many, sketch.count_many, lambda it: sketch.add_many(["ab"], it):
        with pytest.raises(TypeError, match=r"one column, such as table\["):
            call(frame)
    assert sketch.is_empty


@pytest.mark.parametrize("value", [7, 2.5, True, "text"])
def test_masked_items_count_as_none(Sketch, value):
    sketch, column = Sketch(top=3), np.ma.array([value] * 3, mask=[0, 1, 1])
    sketch.add_many(column)
    assert (sketch.top(), sketch.count_many(column)) == ([(None, 2), (value, 1)], [1, 2, 2])


def test_duckdbs_nulls_count_as_none():
    needs("duckdb")
    source = """
        import duckdb  # in a process of its own, since it turns the GIL on
        from concurrent_cms import CountMinSketch

        sketch = CountMinSketch(top=3)
        for value in "7", "'text'":
            sketch.add_many(duckdb.sql(f"SELECT unnest([{value}, NULL]) AS a").fetchnumpy()["a"])
        print(sketch.top())
    """
    assert run_python(source).stdout == "[(None, 2), ('text', 1), (7, 1)]\n"


@pytest.mark.parametrize("top", [0, 9])
@pytest.mark.parametrize(
    "held", [pa.array, pa.Array.dictionary_encode, pd.arrays.ArrowExtensionArray]
)
def test_text_that_is_not_utf8_counts_as_its_bytes(Sketch, held, top):
    keys = ["a", "é", None, b"caf\xe9", b"\xfc", b"\xed\xa0\x80"]
    sketch, expected = Sketch(top=top), Sketch(top=top)
    sketch.add_many(held(pa.array(keys, pa.binary()).view(pa.string())))
    expected.add_many(keys)
    assert sketch.to_bytes() == expected.to_bytes()
