"""The methods that only read, which the two sketches and `RedisSketch` all inherit."""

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
    # Users subclass sketches, and may well have an `_engine` of their own.
    _cms_engine: ReadOperations
    _cms_period: questions.Period | None = None

    @abstractmethod
    def _around_cms_engine(self, engine: Engine) -> "Readable":
        """A sketch of the class that `copy` gives."""

    @abstractmethod
    def _cms_identity(self) -> object:
        """It is the same for two objects that hold the very same counts."""

    def count(self, key: object) -> int:
        """Estimate how often a key was added, as `sketch[key]` does. It is never too low."""
        return self._cms_engine.count(key)

    def __getitem__(self, key: object, /) -> int:
        return self.count(key)

    def __contains__(self, key: object, /) -> bool:
        return self.count(key) > 0

    __iter__ = None  # or Python would call __getitem__ with 0, 1, 2... for ever

    def top(self, n: int | None = None, *, above_noise: bool = False) -> list[tuple[Any, int]]:
        """The heaviest keys and their estimates, largest first: at most `n`, and at most `top`.

        `above_noise` leaves out those whose estimates may be mostly other keys' counts.
        """
        options = self._cms_engine.options
        questions.need_top(options, "top()")
        question = questions.Question(
            questions.as_most_keys(options, n, "n"),
            above_noise=as_choice(above_noise, "above_noise", bool, (True, False)),
        )
        return question.ask(self._cms_engine).summary.top()

    def rate(self, key: object) -> float:
        """Events a second: the key's count over the time that the window now covers."""
        options = self._cms_engine.options
        window = questions.need_window(options, "rate()")
        return self.count(key) / (window + now(self._cms_engine) % options.slice_seconds)

    def history(self, key: object) -> list[int]:
        """The key's estimate in each of a window's `slices + 1` slices, oldest first."""
        questions.need_window(self._cms_engine.options, "history()")
        return self._cms_engine.history(key)[1]

    def last(self, seconds: float | timedelta) -> "Readable":
        """The latest part of a window, as a private sketch that has none and so never expires.

        It covers the current slice and the fewest whole ones that make up `seconds`: see `period`.
        """
        slices = questions.slices_for_last(self._cms_engine.options, seconds, "last()")
        engine, period = questions.last(self._cms_engine, slices)
        return with_period(self._around_cms_engine(engine), period)

    def rising(
        self, seconds: float | timedelta, n: int | None = None
    ) -> list[tuple[Any, float, float]]:
        """The keys that gained most in the last `seconds`, against the rest of the window.

        Each is `(key, recent_rate, earlier_rate)`, in events a second, and the largest gain is
        first. A gain that noise or chance explains is left out. There are at most `n`, and `top`.
        """
        options = self._cms_engine.options
        slices = questions.slices_for_rising(options, seconds, "rising()")
        most_keys = questions.as_most_keys(options, n, "n")
        return questions.rising(questions.frozen(self._cms_engine), slices, most_keys)

    def noise(self) -> int:
        """How far too high an estimate is now, at most, for 99 keys in 100."""
        return questions.noise(questions.frozen(self._cms_engine))

    @overridable_property
    def period(self) -> tuple[float, float] | None:
        """The `(start, end)` that a report or a result of `last` covers. Otherwise None."""
        return self._cms_period

    @property
    def total_count(self) -> int:
        """The exact sum of all the counts added, or with a window, of those still inside it."""
        return self._cms_engine.total()

    @property
    def error_bound(self) -> float:
        """How far too high an estimate can be, but for a `delta` chance."""
        return self._cms_engine.options.epsilon * self._cms_engine.total()

    @property
    def max_count(self) -> int:
        """The highest estimate. A counter that reaches it stays there, and does not wrap round."""
        return self._cms_engine.options.max_count

    @property
    def window(self) -> float | None:
        """How many seconds back the counts go, or None if they are kept for good."""
        return self._cms_engine.options.window

    @property
    def slices(self) -> int | None:
        """How many slices make up the window, if there is one."""
        return self._cms_engine.options.slices or None

    @overridable_property
    def distinct_count(self) -> int:
        """How many different keys were counted, to about 1.6%. It needs `distinct=True`."""
        if not self._cms_engine.options.distinct:
            raise MissingOptionError("distinct_count needs a sketch made with distinct=True")
        return self._cms_engine.summary(0).distinct_count()


class _HasEngine(Protocol[AnyEngine]):
    @property
    def _cms_engine(self) -> AnyEngine: ...


def engine_of(sketch: _HasEngine[AnyEngine]) -> AnyEngine:
    """The way past the public methods, which a subclass may override, for the library's own use."""
    return sketch._cms_engine


def options_of(sketch: Readable) -> Options:
    return sketch._cms_engine.options


def with_period(sketch: AnyReadable, period: questions.Period | None) -> AnyReadable:
    set_attributes(sketch, {"_cms_period": period})
    return sketch
