"""Nothing that the user does to JAX or NumPy changes a suggestion, or the compile cache."""

import contextlib
import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata

import lazygp_jax as lgp
from lazygp_jax.runtime import isolation

STUDY = """
import math, lazygp_jax as lgp
def suggestions(around=lambda ask: ask(), **options):
    space = {"a": lgp.Float(0, 1), "b": lgp.Float(0, 1)}
    study = lgp.Study(space, direction="minimize", seed=0, n_initial=3, **options)
    for _ in range(7):
        trial = around(study.ask)
        study.tell(trial, math.sin(9 * trial.params["a"]) + trial.params["b"])
    assert trial.origin == "model"
    return [trial.params for trial in study.trials]
"""
exec(STUDY, names := {})
suggestions = names["suggestions"]


def run(code, **variables):
    command, environment = [sys.executable, "-c", STUDY + code], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def usual():
    return suggestions()


EVERY_SETTING = """
import jax
jax.devices()
# Every switch that this JAX has is flipped, but for those that choose or check the backends.
for name, value in jax.config.values.items():
    if isinstance(value, bool) and not name.endswith(("thread_guard", "on_clear_backends")):
        jax.config.update(name, not value)
for name, value in dict(
    default_matmul_precision="BF16_BF16_F32", default_prng_impl="rbg", random_seed_offset=7,
    numpy_rank_promotion="raise", numpy_dtype_promotion="strict", legacy_prng_key="error",
    transfer_guard="disallow_explicit", explicit_x64_dtypes="error", optimization_level="O0",
    error_checking_behavior_nan="raise", error_checking_behavior_divide="raise",
    error_checking_behavior_oob="raise", exec_time_optimization_effort=-1.0,
    memory_fitting_level="O0", captured_constants_warn_bytes=0, xla_profile_version=3,
).items():
    if "jax_" + name in jax.config.values:
        jax.config.update("jax_" + name, value)
before = jax.config.values
print(suggestions())
assert jax.config.values == before
"""


@pytest.mark.parametrize("cached", [False, True])
def test_no_setting_changes_a_suggestion(usual, cached, tmp_path):
    cache = str(tmp_path / "cache") if cached else "off"
    assert run(EVERY_SETTING, LAZYGP_COMPILE_CACHE=cache) == f"{usual}\n"
    if cached:  # and the next process finds all that it needs in the cache
        entries = set(os.listdir(cache))
        assert run("print(suggestions())", LAZYGP_COMPILE_CACHE=cache) == f"{usual}\n"
        assert set(os.listdir(cache)) == entries


def inside(transform):
    def around(ask):
        asked = []
        transform(lambda x: asked.append(ask()) or x.sum())(jnp.ones(2))
        return asked[0]

    return around


def under(context):
    def around(ask):
        with context():
            return ask()

    return around


def mesh():
    return jax.sharding.Mesh(jax.devices()[:1], ("data",))


WHOLE = jax.sharding.PartitionSpec()
SURROUNDINGS = {
    "jit": inside(jax.jit),
    "grad": inside(jax.grad),
    "vmap": inside(lambda f: jax.vmap(f, axis_name="batch")),
    "shard_map": inside(lambda f: jax.shard_map(f, mesh=mesh(), in_specs=WHOLE, out_specs=WHOLE)),
    "mesh": under(lambda: jax.set_mesh(mesh())),
    "disable_jit": under(jax.disable_jit),
    "precision": under(lambda: jax.default_matmul_precision("TF32_TF32_F32")),
    "threefry": under(lambda: jax.threefry_partitionable(False)),
    "metadata": under(lambda: set_xla_metadata(mine="1")),
    "seterr": under(lambda: np.errstate(all="raise")),
}


@pytest.mark.parametrize("name", SURROUNDINGS)
def test_ask_steps_outside_its_surroundings(usual, name):
    assert suggestions(SURROUNDINGS[name]) == usual


def test_the_model_survives_the_freeing_of_memory(usual):
    code = """
import jax, jax.extend
def delete():
    for array in jax.live_arrays():
        array.delete()
for free in (delete, jax.clear_caches, jax.extend.backend.clear_backends):
    print(suggestions(lambda ask: (free(), ask())[1]))
"""
    assert run(code) == f"{usual}\n" * 3


def test_early_stopping_and_predictions_ignore_seterr():
    def train(params):
        for step in range(1, 11):
            yield math.exp(-700 * params["x"]) + 50 * params["x"] + 1e-3 / step

    def tuned():
        study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, max_steps=10)
        study.optimize(train, 16, progress=False)
        predicted = study.predict([{"x": 0.1}]).median.tolist()
        return [(t.params, t.state, t.step) for t in study.trials], predicted

    with np.errstate(all="raise"):
        strict = tuned()
    assert strict == tuned()


def test_an_error_inside_leaves_the_users_settings_as_they_were():
    with jax.disable_jit(), contextlib.suppress(KeyboardInterrupt):
        try:
            with isolation.own_settings(isolation.find_device("cpu"), np.dtype(float), 0):
                assert not jax.config.jax_disable_jit
                raise KeyboardInterrupt
        finally:
            assert jax.config.jax_disable_jit


def test_a_backend_that_cannot_start_gives_its_reason():
    code = """
import pytest, jax.extend
def busy():
    raise RuntimeError("held by another process")
jax.extend.backend.register_backend_factory("cpu", busy, fail_quietly=False)
with pytest.raises(ValueError, match="could not start.*held by another process"):
    suggestions()
"""
    run(code, JAX_PLATFORMS="cpu")
