"""Cutting columns of pandas, pyarrow, polars and NumPy into chunks that a batch can take.

None of these libraries is imported here: if the caller has not imported a library, the column
cannot be from it.
"""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._engines.protocol import Chunk
from .._model.keys import encode

# Enough to hide the cost of slicing, and few enough to hold as Python objects.
ROWS_AT_A_TIME = 16_384

_ARROW_TEXTS = {"string", "large_string", "string_view", "binary", "large_binary", "binary_view"}


def is_table(value: object) -> bool:
    kind = type(value)
    # A fast path: a failed `hasattr` would cost a short batch more than its keys do.
    if kind in (list, tuple):
        return False
    return hasattr(kind, "columns") and (hasattr(kind, "dtypes") or hasattr(kind, "schema"))


def chunks_of(column: Any) -> Iterator[Chunk] | None:
    """Return the column's chunks, or None for anything that is not a supported column."""
    if not (hasattr(column, "dtype") or hasattr(column, "type")):
        return None  # the tests below would cost a short batch more than its keys do
    if _is(column, "numpy.ma", "MaskedArray"):  # its `tolist` gives None for what is masked
        fits = column.ndim == 1 and column.dtype.kind in "OSUTbfiu"
        return _cut(column, lambda rows: Chunk(rows.tolist)) if fits else None
    if _is(column, "numpy", "ndarray"):
        # Integer arrays are left to the quicker buffer path in `batches.py`. A subclass is excluded
        # because its items may differ from what its memory holds.
        plain = type(column) in (sys.modules["numpy"].ndarray, sys.modules["numpy"].memmap)
        fits = plain and column.ndim == 1 and column.dtype.kind in "OSUTbf"
        return _cut(column, _from_numpy) if fits else None
    if _is(column, "pandas", "Series", "Index"):
        if not _is(column.dtype, "numpy", "dtype"):
            return chunks_of(column.array)
        return _cut(column, _from_pandas, getattr(column, "iloc", None))
    if _is(column, "pandas.api.extensions", "ExtensionArray"):
        return _cut(column, _from_pandas)
    if _is(column, "pyarrow", "Array"):
        return chunks_of(sys.modules["pyarrow"].chunked_array([column]))
    if _is(column, "pyarrow", "ChunkedArray"):
        return _cut(column, _from_arrow)
    if _is(column, "polars", "Series"):
        return _cut(column, _from_polars)
    return None


def values_of(items: Iterable[Any]) -> Iterator[Any]:
    """A column's Python values, or any other iterable's items."""
    if (chunks := chunks_of(items)) is None:
        return iter(items)
    return itertools.chain.from_iterable(chunk.values() for chunk in chunks)


def _is(value: object, module: str, *classes: str) -> bool:
    # The class may be missing while another thread is importing the module.
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)


def _cut(column: Any, convert: Callable[[Any], Chunk], by_position: Any = None) -> Iterator[Chunk]:
    rows = column if by_position is None else by_position
    for start in range(0, len(column), ROWS_AT_A_TIME):
        yield convert(rows[start : start + ROWS_AT_A_TIME])


def _from_numpy(rows: Any) -> Chunk:
    if rows.dtype.kind in "SU" and rows.dtype.isnative:
        return Chunk(rows.tolist, rows)
    # The fast path for `StringDType` uses NumPy's C API, which is stable only within a major
    # version.
    if rows.dtype.kind == "T" and sys.modules["numpy"].__version__.startswith("2."):
        missing = getattr(rows.dtype, "na_object", "")
        if _is_key(missing):
            return Chunk(rows.tolist, rows, missing)
    return Chunk(rows.tolist)


def _is_key(value: object) -> bool:
    try:
        encode(value)
    except TypeError:
        return False
    return True


def _from_pandas(rows: Any) -> Chunk:
    pandas = sys.modules["pandas"]
    if isinstance(rows, pandas.Categorical):
        # Only text categories are expanded here: beside a missing value, integers would become
        # floats.
        if pandas.api.types.is_string_dtype(rows.categories.dtype):
            return _from_pandas(rows.categories.array.take(rows.codes, allow_fill=True))
    elif _is(rows, "pandas.arrays", "ArrowExtensionArray"):
        if _holds_text(in_arrow := rows.__arrow_array__()):
            return _from_arrow(in_arrow, rows.dtype.na_value)
    elif _is(rows, "pandas.arrays", "NumpyExtensionArray"):
        rows = sys.modules["numpy"].asarray(rows)  # NumPy's own `tolist` is quicker
    return Chunk(rows.tolist, missing=pandas.NA)


def _holds_text(rows: Any) -> bool:
    kind = rows.type.value_type if _is(rows.type, "pyarrow", "DictionaryType") else rows.type
    return str(kind) in _ARROW_TEXTS


def _from_arrow(rows: Any, missing: object = None) -> Chunk:
    if not _holds_text(rows):
        return Chunk(rows.to_pylist)

    def values() -> list[object]:
        try:
            texts = rows.to_pylist()
        except UnicodeDecodeError:  # Arrow does not validate the text that it loads
            texts = map(_text_if_valid, rows.cast("large_binary").to_pylist())
        return [missing if text is None else text for text in texts]

    return Chunk(values, _stream_of(rows), missing)


def _text_if_valid(data: bytes | None) -> str | bytes | None:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return data


def _from_polars(rows: Any) -> Chunk:
    polars = sys.modules["polars"]
    if rows.dtype in (polars.Categorical, polars.Enum):
        rows = rows.cast(polars.String)
    is_text = rows.dtype in (polars.String, polars.Binary)
    return Chunk(rows.to_list, _stream_of(rows) if is_text else None)


def _stream_of(rows: Any) -> object:
    """Return an Arrow C stream of the rows, or None if pyarrow or polars is too old for that."""
    return rows.__arrow_c_stream__() if hasattr(rows, "__arrow_c_stream__") else None
