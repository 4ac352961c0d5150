"""The ways in which a table holds its counters: one `Layout` for each value of `counter_bits`."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from . import packed

Typecode = Literal["B", "H", "I", "Q"]
CounterBits = int | Literal["auto"]


class Layout(NamedTuple):
    """How a table's cells are stored.

    A *counter* here is all that one column of a row holds. With "auto" that is a word, which is
    divided among several *places*: see packed.py. A fixed counter has one place.
    """

    counter_bits: CounterBits
    code: int  # stands for the layout in a file's header, and in the native engine
    name: str  # in a file's name
    version: int  # the first version of the stored formats that supports it
    typecode: Typecode
    counter_size: int
    places: int
    max_count: int
    # Whether tables can be added cell by cell. If not, a window adds up its slices' estimates, and
    # halves each slice on its own.
    can_be_summed: bool
    # A counter's entries in a sparse table, each a place and a value.
    split: Callable[[int], Iterable[tuple[int, int]]]
    join: Callable[[int, int], int]  # the counter that holds only that place and value
    filled_places: Callable[[int], int]  # a bit for each of a counter's places that is above 0
    is_valid: Callable[[memoryview], bool]  # checks the bytes of a dense table


def _fixed(bits: int, typecode: Typecode) -> Layout:
    full = (1 << bits) - 1
    return Layout(
        counter_bits=bits,
        code=bits,
        name=f"{bits}bit",
        version=1,
        typecode=typecode,
        counter_size=bits // 8,
        places=1,
        max_count=full,
        can_be_summed=True,
        split=lambda counter: [(0, counter)],
        join=lambda _, value: min(value, full),
        filled_places=bool,
        is_valid=lambda _: True,
    )


AUTO = Layout(
    counter_bits="auto",
    code=0,
    name="auto",
    version=2,
    typecode="Q",
    counter_size=8,
    places=packed.PLACES,
    max_count=packed.FULL,
    can_be_summed=False,
    split=packed.split,
    join=packed.join,
    filled_places=packed.filled_places,
    is_valid=packed.has_no_spare_bit_set,
)

_ALL = _fixed(8, "B"), _fixed(16, "H"), _fixed(32, "I"), _fixed(64, "Q"), AUTO
LAYOUTS = {layout.counter_bits: layout for layout in _ALL}


def counter_bits_of(code: int) -> CounterBits:
    """An unknown code comes back as it is, for `make_options` to refuse."""
    return next((layout.counter_bits for layout in _ALL if layout.code == code), code)
