"""The error for a missing optional dependency."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"concurrent_cms.integrations.{extra} needs the {error.name} module; install it with: "
            f"pip install 'concurrent-cms[{extra}]'",
            name=error.name,
        ) from None
