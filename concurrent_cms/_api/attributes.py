"""Carrying the attributes that a subclass or a user has set over to copies and pickles."""

from collections.abc import Container
from typing import Any

_SKETCH_ATTRIBUTES = {"_cms_engine", "_cms_period", "_lock_factory"}


def attributes_of(owner: object, besides: Container[str] = _SKETCH_ATTRIBUTES) -> dict[str, Any]:
    """Return what is in `owner`'s dict and slots, except the library's own names in `besides`."""
    state: Any = object.__getstate__(owner)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, {})
    attributes = {**(in_dict or {}), **in_slots}
    return {name: value for name, value in attributes.items() if name not in besides}


def set_attributes(owner: object, attributes: dict[str, Any]) -> None:
    """Set attributes, bypassing any `__setattr__` that refuses, such as a frozen dataclass's."""
    for name, value in attributes.items():
        object.__setattr__(owner, name, value)
