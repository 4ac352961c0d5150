"""The exceptions. The public ones set `__module__`, which tracebacks and pickles record."""


class SketchError(ValueError):
    """A value of the right type that the sketch cannot accept."""

    __module__ = "concurrent_cms"


class MissingOptionError(SketchError, AttributeError):
    """A property needs an option that is off. As an `AttributeError`, introspection skips it."""


class InvalidEpsilonError(SketchError):
    """`epsilon` is outside (0, 1), or needs too wide a table."""

    __module__ = "concurrent_cms"


class InvalidDeltaError(SketchError):
    """`delta` is outside (0, 1), or needs too deep a table."""

    __module__ = "concurrent_cms"


class IncompatibleSketchError(SketchError):
    """Two sketches differ in an option that they must share."""

    __module__ = "concurrent_cms"


class CorruptSketchError(SketchError):
    """Stored data is cut short, altered, too new, or not a sketch."""

    __module__ = "concurrent_cms"
