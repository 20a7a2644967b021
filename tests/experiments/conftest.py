import jax
import pytest
from ml_collections import ConfigDict

from experiments.harness.session import Session


@pytest.fixture
def open_session(tmp_path):
    def make(folder="out", fresh=False, **fields):
        device, config = jax.devices("cpu")[0], ConfigDict(fields)
        return Session(
            tmp_path / folder,
            "demo",
            "smoke",
            config,
            device=device,
            data_dir=tmp_path,
            fresh=fresh,
        )

    return make
