"""The one path from checked options to an open sketch, and what a copy or a pickle carries."""

from collections.abc import Container
from typing import TYPE_CHECKING, Any, TypeVar

from .._engines.protocol import Engine
from .._model.checks import check_callable
from .._model.options import Clock, Options, Path
from .._model.snapshot import Snapshot

if TYPE_CHECKING:
    from .sketch import Sketch

AnySketch = TypeVar("AnySketch", bound="Sketch")

# Any other attribute is a subclass's or the user's, and follows copies and pickles.
_OWN_ATTRIBUTES = {"_cms_engine", "_cms_period", "_lock_factory"}


def open_sketch(
    sketch: AnySketch,
    options: Options | None,
    clock: Clock | None,
    *,
    shared: Path | None = None,
    mode: int = 0,
    contents: Snapshot | None = None,
) -> AnySketch:
    """Give a sketch its engine. Only a file that exists can do without `options`."""
    if hasattr(sketch, "_cms_engine"):
        raise RuntimeError("the sketch's __init__ has already run")
    if clock is not None:
        check_callable(clock, "clock")
    engine = sketch._make_cms_engine(options, clock, shared, mode)
    if contents is not None:
        engine.load(contents)
    sketch._use_cms_engine(engine)
    return sketch


def unopened(cls: type[AnySketch], settings: dict[str, Any]) -> AnySketch:
    """A subclass's `__init__` is not run, since only the subclass knows how to call it."""
    sketch = cls.__new__(cls)
    sketch._set_engine_options(**settings)
    return sketch


def like(original: AnySketch, engine: Engine) -> AnySketch:
    """A sketch of the same class and attributes, around another engine."""
    sketch = type(original).__new__(type(original))
    sketch._use_cms_engine(engine)
    set_attributes(sketch, attributes_of(original))
    return sketch


def blank_like(original: AnySketch) -> AnySketch:
    engine = original._cms_engine
    return like(original, engine.blank(engine.options, engine.clock))


def with_period(sketch: AnySketch, period: tuple[float, float] | None) -> AnySketch:
    set_attributes(sketch, {"_cms_period": period})
    return sketch


def attributes_of(owner: object, besides: Container[str] = _OWN_ATTRIBUTES) -> dict[str, Any]:
    state: Any = object.__getstate__(owner)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, {})
    attributes = {**(in_dict or {}), **in_slots}
    return {name: value for name, value in attributes.items() if name not in besides}


def set_attributes(owner: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        object.__setattr__(owner, name, value)
