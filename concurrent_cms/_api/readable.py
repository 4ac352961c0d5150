"""What can be asked of a sketch or of a `RedisSketch`, written once over the steps that read."""

from typing import Any

from .._engines.protocol import ReadSteps, now
from .._model.checks import as_count
from .._model.errors import MissingOptionError, SketchError
from .overridable import overridable_property


class Readable:
    # Users subclass sketches, and may well have an `_engine` of their own.
    _cms_engine: ReadSteps

    def count(self, key: object) -> int:
        """Estimate how often a key was added, as `sketch[key]` does. It is never too low."""
        return self._cms_engine.count(key)

    def __getitem__(self, key: object, /) -> int:
        return self.count(key)

    def __contains__(self, key: object, /) -> bool:
        return self.count(key) > 0

    __iter__ = None  # or Python would call __getitem__ with 0, 1, 2... for ever

    def top(self, n: int | None = None) -> list[tuple[Any, int]]:
        """The heaviest keys and their estimates, largest first: at most `n`, and at most `top`."""
        most = self._cms_engine.options.top
        if not most:
            raise SketchError("top() needs a sketch made with top=k, not top=0")
        if n is not None:
            most = min(most, as_count(n, "n"))
        return self._cms_engine.summary(most).top()

    def rate(self, key: object) -> float:
        """Events a second: the key's count over the time that the window now covers."""
        options = self._cms_engine.options
        if options.window is None:
            raise SketchError("rate() needs a sketch made with window=seconds, not window=None")
        return self.count(key) / (options.window + now(self._cms_engine) % options.slice_seconds)

    def history(self, key: object) -> list[int]:
        """The key's estimate in each of a window's `slices + 1` slices, oldest first."""
        if self._cms_engine.options.window is None:
            raise SketchError("history() needs a sketch made with window=seconds, not window=None")
        return self._cms_engine.history(key)[1]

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
