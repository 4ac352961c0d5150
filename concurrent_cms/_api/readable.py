"""The read-only methods that `CountMinSketch`, `LockedSketch` and `RedisSketch` all inherit."""

from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Any, Protocol, TypeVar

from .._engines.protocol import Engine, ReadOperations, now
from .._model.checks import as_choice
from .._model.errors import MissingOptionError
from .._model.options import Options
from . import questions
from .attributes import set_attributes
from .overridable import overridable_property

AnyEngine = TypeVar("AnyEngine", bound=ReadOperations, covariant=True)
AnyReadable = TypeVar("AnyReadable", bound="Readable")


class Readable(ABC):
    # The `_cms_` prefix avoids clashes with users' subclasses, which may have their own `_engine`.
    _cms_engine: ReadOperations
    _cms_period: questions.Period | None = None

    @abstractmethod
    def _around_cms_engine(self, engine: Engine) -> "Readable":
        """Wrap `engine` in a sketch of the class that `copy` returns."""

    @abstractmethod
    def _cms_identity(self) -> object:
        """Return a value that is equal for two objects only if they use the same storage."""

    def count(self, key: object) -> int:
        """Estimate how often a key was added, as `sketch[key]` does. It is never too low."""
        return self._cms_engine.count(key)

    def __getitem__(self, key: object, /) -> int:
        return self.count(key)

    def __contains__(self, key: object, /) -> bool:
        return self.count(key) > 0

    __iter__ = None  # or Python would call __getitem__ with 0, 1, 2... for ever

    def top(self, n: int | None = None, *, above_noise: bool = False) -> list[tuple[Any, int]]:
        """Return the heaviest keys as `(key, estimate)` pairs, largest first.

        The sketch must have been made with `top=k`. At most `k` keys are listed, or `n` if that is
        fewer. `above_noise` leaves out keys whose estimates may be mostly other keys' counts.
        """
        options = self._cms_engine.options
        questions.need_top(options, "top()")
        question = questions.Question(
            questions.as_most_keys(options, n, "n"),
            above_noise=as_choice(above_noise, "above_noise", bool, (True, False)),
        )
        return question.ask(self._cms_engine).summary.top()

    def rate(self, key: object) -> float:
        """Return the key's events per second, averaged over the time that the window covers."""
        options = self._cms_engine.options
        window = questions.need_window(options, "rate()")
        return self.count(key) / (window + now(self._cms_engine) % options.slice_seconds)

    def history(self, key: object) -> list[int]:
        """Return the key's estimate in each of the window's `slices + 1` slices, oldest first."""
        questions.need_window(self._cms_engine.options, "history()")
        return self._cms_engine.history(key)[1]

    def last(self, seconds: float | timedelta) -> "Readable":
        """Return the counts of the last `seconds` of the window, as a new private sketch.

        The result covers the current slice, plus the fewest whole slices that make up `seconds`,
        and its `period` gives the exact times. It has no window, so its counts never expire.
        """
        slices = questions.slices_for_last(self._cms_engine.options, seconds, "last()")
        engine, period = questions.last(self._cms_engine, slices)
        return with_period(self._around_cms_engine(engine), period)

    def rising(
        self, seconds: float | timedelta, n: int | None = None
    ) -> list[tuple[Any, float, float]]:
        """Return the keys whose rate rose most in the last `seconds`, against the earlier window.

        Each item is `(key, recent_rate, earlier_rate)`, in events per second, with the largest gain
        first. Gains that noise or chance could explain are left out. The sketch must have been made
        with a window and `top=k`. At most `k` keys are listed, or `n` if that is fewer.
        """
        options = self._cms_engine.options
        slices = questions.slices_for_rising(options, seconds, "rising()")
        most_keys = questions.as_most_keys(options, n, "n")
        return questions.rising(questions.frozen(self._cms_engine), slices, most_keys)

    def noise(self) -> int:
        """Measure the current error: 99% of keys are overestimated by at most this much."""
        return questions.noise(questions.frozen(self._cms_engine))

    @overridable_property
    def period(self) -> tuple[float, float] | None:
        """The `(start, end)` times covered by a `Reporter`'s snapshot or a result of `last`.

        It is None for any other sketch.
        """
        return self._cms_period

    @property
    def total_count(self) -> int:
        """The exact sum of all the counts added, less any that have expired from a window."""
        return self._cms_engine.total()

    @property
    def error_bound(self) -> float:
        """The most by which an estimate is too high, with probability `1 - delta`."""
        return self._cms_engine.options.epsilon * self._cms_engine.total()

    @property
    def max_count(self) -> int:
        """The highest possible estimate. A counter that reaches it stays there, and never wraps."""
        return self._cms_engine.options.max_count

    @property
    def window(self) -> float | None:
        """The length of the sliding window in seconds, or None if counts never expire."""
        return self._cms_engine.options.window

    @property
    def slices(self) -> int | None:
        """The number of slices by which the window slides, or None with no window."""
        return self._cms_engine.options.slices or None

    @overridable_property
    def distinct_count(self) -> int:
        """The estimated number of different keys, to about 1.6%. It needs `distinct=True`."""
        if not self._cms_engine.options.distinct:
            raise MissingOptionError("distinct_count needs a sketch made with distinct=True")
        return self._cms_engine.summary(0).distinct_count()


class _HasEngine(Protocol[AnyEngine]):
    @property
    def _cms_engine(self) -> AnyEngine: ...


def engine_of(sketch: _HasEngine[AnyEngine]) -> AnyEngine:
    """Return a sketch's engine, so that the library can bypass a subclass's overrides."""
    return sketch._cms_engine


def options_of(sketch: Readable) -> Options:
    return sketch._cms_engine.options


def with_period(sketch: AnyReadable, period: questions.Period | None) -> AnyReadable:
    set_attributes(sketch, {"_cms_period": period})
    return sketch
