"""What `tally` has been asked to count, and how a field's name finds its column."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from .._model.checks import shown
from .._model.errors import SketchError

Field = int | str  # a number from 1, or from the end if negative; or a name
Key = str | tuple[str, ...]  # one field, or several

_MOST_LISTED = 60


class Condition(NamedTuple):
    field: Field
    operand: str | re.Pattern[str]
    is_negated: bool

    def holds(self, text: str) -> bool:
        operand = self.operand
        found = text == operand if isinstance(operand, str) else bool(operand.search(text))
        return found != self.is_negated


class Query(NamedTuple):
    keys: list[Field]
    patterns: list[re.Pattern[str]]  # with no keys and no patterns, the key is the whole line
    conditions: list[Condition]
    sum: Field | None
    format: str | None
    has_header: bool
    decimals: int | None = None
    decimal_mark: str | None = None
    is_saved: bool = False

    @property
    def fields(self) -> list[Field]:
        """The fields read from each record: the key's, then the conditions', then the sum's."""
        last = [] if self.sum is None else [self.sum]
        return [*self.keys, *(condition.field for condition in self.conditions), *last]

    @property
    def names(self) -> list[str]:
        return [field for field in self.fields if isinstance(field, str)]


def folded(name: str) -> str:
    """A name in a form that ignores case, spaces, hyphens, underscores and Unicode composition."""
    return _folded(name) if len(name) < 200 else name


@functools.lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def has_names(header: Iterable[str], names: Iterable[str]) -> bool:
    return set(map(folded, header)).issuperset(map(folded, names))


def index_of(field: Field, header: Sequence[str] = ()) -> int:
    """A field's column from 0, or a negative index if it is from the end and `header` lacks it."""
    if isinstance(field, int):
        if field > len(header) and (named := column_named(field, header)) is not None:
            return named
        return field - 1 if field > 0 else field + len(header) * (-field <= len(header))
    normalizers: list[Callable[[str], str]] = [str.strip, lambda it: it.strip().casefold(), folded]
    for normalize in normalizers:  # the strictest comparison first
        found = [at for at, name in enumerate(header) if normalize(name) == normalize(field)]
        if len(found) > 1:
            raise SketchError(
                f"has {field!r} as both field {found[0] + 1} and field {found[1] + 1}; "
                "give one of those numbers, with --header"
            )
        if found:
            return found[0]
    raise unknown_name(field, header)


def column_named(number: int, header: Sequence[str]) -> int | None:
    """The column whose name is `number`, if any. Columns are often named for years."""
    names = [name.strip().lstrip("0") for name in header]
    return names.index(str(number)) if str(number) in names else None


def unknown_name(name: str, found: Iterable[str]) -> SketchError:
    names = [one.strip() for one in found if one.strip()]
    listed = [one if len(one) < 50 else shown(one) for one in names[:_MOST_LISTED]]
    more = ", and more" * (len(names) > _MOST_LISTED)
    return SketchError(f"has no field {name!r}; the names found are {', '.join(listed)}{more}")
