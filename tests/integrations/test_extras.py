import sys

import pytest

from ..support import run_python

HAS_LAZY_IMPORTS = sys.version_info >= (3, 15)


def test_importing_the_package_loads_no_integration():
    loaded = run_python("import sys, concurrent_cms; print(*sys.modules)").stdout.split()
    unwanted = "concurrent_cms.integrations", "redis", "prometheus_client", "opentelemetry", "numpy"
    assert [name for name in loaded if name.startswith(unwanted)] == []


@pytest.mark.parametrize(
    ("extra", "module"),
    [
        ("redis", "redis"),
        ("prometheus", "prometheus_client"),
        ("otel", "opentelemetry"),
        ("limits", "limits"),
    ],
)
@pytest.mark.parametrize("imports", ["normal", "all"] if HAS_LAZY_IMPORTS else ["normal"])
def test_a_missing_extra_gives_the_install_command(extra, module, imports, monkeypatch):
    monkeypatch.setenv("PYTHON_LAZY_IMPORTS", imports)
    source = f"""
        import sys
        sys.modules["{module}"] = sys.modules["valkey"] = None
        try:
            from concurrent_cms.integrations.{extra} import *
        except ImportError as error:
            print(error)
    """
    assert f"pip install 'concurrent-cms[{extra}]'" in run_python(source).stdout


@pytest.mark.skipif(not HAS_LAZY_IMPORTS, reason="imports can be lazy from Python 3.15")
def test_the_storage_is_registered_when_all_imports_are_lazy(monkeypatch):
    monkeypatch.setenv("PYTHON_LAZY_IMPORTS", "all")
    source = """
        import importlib, limits
        importlib.import_module("concurrent_cms.integrations.limits")
        print(limits.storage.storage_from_string("cms://").incr("key", 60))
    """
    assert run_python(source).stdout == "1\n"
