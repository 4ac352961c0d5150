"""Giving a sketch its engine. Every constructor, loader, copy and pickle goes through here."""

from typing import Any, Protocol, TypeVar

from .._engines.protocol import Engine
from .._model.checks import check_callable
from .._model.options import Clock, Options, Path
from .._model.snapshot import Snapshot
from .attributes import attributes_of, set_attributes


class _SketchHooks(Protocol):
    """The hooks by which a class of sketch chooses and receives its engine."""

    _cms_engine: Engine

    def _set_engine_options(self, **options: Any) -> None: ...
    def _make_cms_engine(
        self, options: Options | None, clock: Clock | None, shared: Path | None, mode: int
    ) -> Engine: ...
    def _use_cms_engine(self, engine: Engine) -> None: ...


Openable = TypeVar("Openable", bound=_SketchHooks)


def open_sketch(
    sketch: Openable,
    options: Options | None,
    clock: Clock | None,
    *,
    shared: Path | None = None,
    mode: int = 0,
    contents: Snapshot | None = None,
) -> Openable:
    """Give a sketch its engine. `options` may be None only to open an existing shared file."""
    if hasattr(sketch, "_cms_engine"):
        raise RuntimeError("the sketch's __init__ has already run")
    if clock is not None:
        check_callable(clock, "clock")
    engine = sketch._make_cms_engine(options, clock, shared, mode)
    if contents is not None:
        engine.load(contents)
    sketch._use_cms_engine(engine)
    return sketch


def unopened(cls: type[Openable], settings: dict[str, Any]) -> Openable:
    """Make an instance with no engine. `__init__` is skipped, as a subclass's may take anything."""
    sketch = cls.__new__(cls)
    sketch._set_engine_options(**settings)
    return sketch


def like(original: Openable, engine: Engine) -> Openable:
    """Wrap `engine` in a new sketch with the class and user attributes of `original`."""
    sketch = type(original).__new__(type(original))
    sketch._use_cms_engine(engine)
    set_attributes(sketch, attributes_of(original))
    return sketch


def blank_like(original: Openable) -> Openable:
    engine = original._cms_engine
    return like(original, engine.blank(engine.options, engine.clock))
