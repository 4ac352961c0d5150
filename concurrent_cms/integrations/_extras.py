"""The error for a missing optional dependency."""

import contextlib
import importlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    try:
        importlib.import_module(package)  # the block's own imports may be lazy
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"concurrent_cms.integrations.{extra} needs the {error.name} module; install it with: "
            f"pip install 'concurrent-cms[{extra}]'",
            name=error.name,
        ) from None
