"""The attributes that a subclass or a user has set, which follow copies and pickles."""

from collections.abc import Container
from typing import Any

_SKETCH_ATTRIBUTES = {"_cms_engine", "_cms_period", "_lock_factory"}


def attributes_of(owner: object, besides: Container[str] = _SKETCH_ATTRIBUTES) -> dict[str, Any]:
    """Everything in `owner`'s dict and slots, except the library's own, which `besides` names."""
    state: Any = object.__getstate__(owner)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, {})
    attributes = {**(in_dict or {}), **in_slots}
    return {name: value for name, value in attributes.items() if name not in besides}


def set_attributes(owner: object, attributes: dict[str, Any]) -> None:
    """Bypasses a subclass's `__setattr__`, which may refuse, as a frozen dataclass's does."""
    for name, value in attributes.items():
        object.__setattr__(owner, name, value)
