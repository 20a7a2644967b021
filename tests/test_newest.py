"""What a new release of JAX could switch off unnoticed. `make test-newest` runs this on one."""

import subprocess
import sys

import pytest

from lazygp_jax.runtime import executables

IN_A_SHARD_MAP = """
import jax, lazygp_jax as lgp
jax.config.update("jax_num_cpu_devices", 2)
study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0)
study.add_all([{"params": {"x": x / 9}, "value": (x - 3) ** 2} for x in range(9)])
def ask(x):
    assert study.ask().origin == "model"
    return x
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    jax.shard_map(ask, in_specs=jax.P(), out_specs=jax.P())(jax.numpy.ones(2))
    assert all(len(a.devices()) == 1 for a in jax.live_arrays() if a.dtype == "float64")
"""


def test_the_quick_options_that_this_xla_has_are_used(monkeypatch):
    monkeypatch.setitem(executables._QUICK_ON_CPU, "xla_option_that_has_gone", True)
    used = executables.compiler_options.__wrapped__("cpu")
    assert "xla_backend_optimization_level" in used and "xla_option_that_has_gone" not in used


@pytest.mark.slow
def test_the_model_leaves_a_shard_map_under_a_mesh_of_two_devices():
    subprocess.run([sys.executable, "-c", IN_A_SHARD_MAP], check=True)
