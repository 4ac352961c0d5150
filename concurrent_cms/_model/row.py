"""`Row`, one key's figures from a `RequestStats`, and the names of its four measures."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from .checks import as_choice

Measure = Literal["requests", "errors", "slow", "seconds"]
MEASURES: tuple[Measure, ...] = get_args(Measure)

MICROSECONDS = 1e6  # in a second; the sketch behind `seconds` counts microseconds


def as_measure(value: object) -> Measure:
    return MEASURES[MEASURES.index(as_choice(value, "by", str, MEASURES))]


@dataclass(frozen=True, slots=True)
class Row:
    """What a `RequestStats` holds for one `key`, or for all together, when that is None.

    Of its `requests`, so many were `errors` and so many `slow`, and together they took `seconds`.
    They ended within the last `span` seconds.
    """

    __module__ = "concurrent_cms"

    key: Any
    requests: int
    errors: int
    slow: int
    seconds: float
    span: float

    @property
    def rate(self) -> float:
        """Requests a second, over the `span`."""
        return self.requests / self.span if self.requests else 0.0

    @property
    def error_ratio(self) -> float:
        """The share of the requests that failed, from 0 to 1."""
        return self.errors / self.requests if self.requests else 0.0

    @property
    def mean_seconds(self) -> float:
        """How long a request took, on average."""
        return self.seconds / self.requests if self.requests else 0.0
