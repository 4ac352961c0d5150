"""The packages that not every Python can have: see .ci/install-test-extras."""

import importlib.metadata
import os

import pytest


def needs(package):
    """Skip the calling test without it. On CI's main Python, that is a failure."""
    try:
        importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        give_up = pytest.fail if os.environ.get("NEEDS_EVERY_PACKAGE") else pytest.skip
        give_up(f"{package} could not be installed for this Python")
