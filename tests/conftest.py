import os
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SLOW = {"experiments", "notebooks", "examples", "test_clusters.py", "test_reproduce.py"}


def pytest_configure(config):
    # Compiling dominates the suite. Its workers and subprocesses share what any one has compiled.
    for variable in ("JAX_COMPILATION_CACHE_DIR", "LAZYGP_COMPILE_CACHE"):
        if variable not in os.environ:
            cache = tempfile.TemporaryDirectory(prefix="lazygp-cache-", ignore_cleanup_errors=True)
            config.add_cleanup(cache.cleanup)
            os.environ[variable] = cache.name
    # Most studies here end before they need the model, and no core is idle.
    os.environ.setdefault("LAZYGP_COMPILE_AHEAD", "off")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in SLOW or item.path.name in SLOW:
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts a background command with SIGINT ignored, which its children inherit."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def data_dir():
    if "LAZYGP_TEST_DATA" not in os.environ:
        pytest.skip("set LAZYGP_TEST_DATA to the folder that holds the papers' data sets")
    return Path(os.environ["LAZYGP_TEST_DATA"])


@pytest.fixture
def x64():
    from lazygp_jax.numerics.precision import enable_x64

    with enable_x64(True):
        yield
