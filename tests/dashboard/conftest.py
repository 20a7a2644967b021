import pytest

from experiments.benchmarks.timed.dashboard import chromium, chromium_path, served
from tests.support.shell import lazygp  # noqa: F401


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        pytest.skip("Chromium is not on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def url(study):
    """Where the module's own `study` is served."""
    with served(study.directory) as url:
        yield url
