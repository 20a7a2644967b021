import os
import re
import subprocess
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import acquisition, gp
from lazygp_jax.runtime import jit
from lazygp_jax.search.acquisition import maximiser
from lazygp_jax.search.surrogates import factor_cache


def run(code, **variables):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | variables)


def test_import_loads_no_jax_and_the_core_starts_no_backend():
    run("""
import sys, lazygp_jax as lgp
lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize").ask()
assert "jax" not in sys.modules and "scipy" not in sys.modules
lgp.gp, lgp.acquisition, lgp.hoag
import lazygp_jax.search.surrogates.model, jax._src.xla_bridge as bridge
assert not bridge.backends_are_initialized()
""")


def test_a_study_leaves_the_callers_settings_alone_and_works_under_strict_ones():
    run("""
import os, pickle, random, jax, numpy as np
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_default_prng_impl", "rbg")
jax.config.update("jax_debug_nans", True)
jax.devices()
def snapshot():
    generators = random.getstate(), pickle.dumps(np.random.get_state())
    return dict(jax.config.values), dict(os.environ), generators
before = snapshot()
import lazygp_jax as lgp
def objective(params):
    assert jax.numpy.ones(1).dtype == "float32"
    return params["x"]
study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, device=jax.devices()[0])
study.optimize(objective, 8)
assert {t.state for t in study.trials} == {"complete"} and study.trials[-1].origin == "model"
assert study._search.surrogate.model._outputs[0]._factor._state.x.dtype == "float64"
assert snapshot() == before
""")


def test_the_model_stays_on_its_own_device_under_the_callers_mesh():
    run("""
import jax, lazygp_jax as lgp
jax.config.update("jax_num_cpu_devices", 2)
jax.set_mesh(mesh := jax.make_mesh((2,), ("data",)))
def objective(params):
    batch = jax.device_put(jax.numpy.ones(4), jax.sharding.PartitionSpec("data"))
    assert len(batch.devices()) == 2
    return batch.sum() * params["x"]
study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0)
study.optimize(objective, 8)
assert {t.state for t in study.trials} == {"complete"} and study.trials[-1].origin == "model"
assert abs(study.predict([{"x": 0.5}]).median[0] - 2) < 0.1
assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
""")


def test_without_a_cpu_backend_the_variable_is_named_before_any_trial():
    code = """
import pytest, lazygp_jax as lgp
new, resumed = (lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize") for _ in range(2))
new.enqueue({"x": 0.5})
resumed.add_all([{"params": {"x": x / 9}, "value": x} for x in range(9)])
for call in (lambda: new.optimize(len, 3), resumed.ask, lambda: resumed.predict([{"x": 0}])):
    with pytest.raises(ValueError, match="JAX_PLATFORMS=tpu,cpu"):
        call()
assert not new.trials and resumed.best.value == resumed.recommend().params['x'] == 0
"""
    run(code, JAX_PLATFORMS="tpu")


@pytest.mark.parametrize("device", ["cpu:99", "no-such-platform"])
def test_a_missing_device_is_named_before_any_trial(device):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", device=device)
    with pytest.raises(ValueError, match=f"no device '{device}'"):
        study.optimize(len, 3)
    assert not study.trials


def whole_step(key, x, y):
    state = gp.init(gp.fit(gp.Kernel(jnp.ones(2)), x, y).kernel, x, y, capacity=300)
    state = gp.append(state, x[:2] + 0.01, y[:2])

    def score(points):
        return acquisition.log_expected_improvement(*gp.predict(state, points), y.min())

    best = acquisition.maximize(key, score, acquisition.box(jnp.zeros(2), jnp.ones(2))).x
    return best, gp.sample(key, state, x), gp.log_marginal_likelihood(state)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_core_lowers_for_accelerators_without_callbacks(platform):
    export = jax.export.export(jax.jit(whole_step), platforms=[platform])
    exported = export(jax.random.key(0), jnp.ones((8, 2)), jnp.ones(8))
    assert exported.platforms == (platform,)
    assert not re.search(r"custom_call @\w*callback|is_host_transfer", exported.mlir_module())
    assert {aval.dtype for aval in exported.out_avals} == {np.dtype("float32")}


def test_a_study_compiles_once_for_each_capacity(monkeypatch):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(maximiser._propose_from, n=2)
    monkeypatch.setattr(maximiser, "_propose", jit.quick_jit(counted, static_argnames="n_starts"))
    compiled = []

    def note(event, seconds, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(len(study.trials))

    space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
    study = lgp.Study(space, direction="minimize", seed=0, escape=False)  # a region would not grow
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        study.optimize(lambda p: np.sin(9 * p["x"]) * p["y"], 200)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert 2 <= len(compiled) <= 12


def test_capacities_grow_geometrically():
    capacities = sorted({factor_cache.capacity_for(n) for n in range(1, 12_001)})
    assert len(capacities) <= 3 * np.log2(12_000 / 128)


def test_optimize_leaves_no_thread_behind():
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", strategy="random")
    before = set(threading.enumerate())
    for progress in (True, False):
        study.optimize(lambda params: params["x"], 1, progress=progress)
    assert set(threading.enumerate()) <= before
