import math

import numpy as np
import pytest

import lazygp_jax as lgp

SPACE = {"lam": lgp.Float(1e-4, 1e2, log=True), "b": lgp.Float(-10, 30)}


def hill(p):
    a, b = math.log10(p["lam"]) + 2.2, (p["b"] - 21) / 8
    return -(a**2) - b**2, {"lam": -2 * a / (p["lam"] * math.log(10)), "b": -b / 4}


@pytest.mark.parametrize("surrogate", ["exact", "multikernel"])
def test_the_models_slope_follows_the_told_one_through_log_scale_direction_and_warp(surrogate):
    study = lgp.Study(SPACE, direction="maximize", seed=0, gradients=surrogate)
    for lam, b in [(1e-3, -5), (0.1, 25), (10, 8), (1e-2, 12), (1, 0)]:
        value, grad = hill({"lam": lam, "b": b})
        study.add({"lam": lam, "b": b}, value, grad={"lam": grad["lam"]})
    below, above = study.predict([{"lam": lam, "b": 25} for lam in (0.099, 0.101)]).median
    assert (above - below) / 0.002 == pytest.approx(hill({"lam": 0.1, "b": 25})[1]["lam"], rel=0.1)


def test_gradients_speed_up_a_study():
    regrets = {}
    for use in ("exact", "ignore"):
        study = lgp.Study(SPACE, direction="maximize", seed=0, gradients=use)
        study.optimize(hill, 8, progress=False)
        regrets[use] = -study.best.value
    assert study.best.grad == hill(study.best.params)[1]
    assert regrets["exact"] < regrets["ignore"] / 10


def test_a_bad_gradient_never_costs_the_value():
    study = lgp.Study(SPACE, direction="maximize", seed=0)
    with pytest.warns(UserWarning, match="'typo'"):
        study.optimize(lambda p: (1.0, {"typo": 1}), 1, progress=False)
    study.optimize(lambda p: (2.0, {"lam": math.nan, "b": 3}), 1, progress=False)
    assert [(t.value, t.grad) for t in study.trials] == [(1, {}), (2, {"b": 3})]


def test_a_prior_draws_the_first_trials_and_then_fades():
    def distances(**settings):
        study = lgp.Study(SPACE, direction="maximize", seed=0, **settings)
        study.optimize(lambda p: hill(p)[0], 40, progress=False)
        assert study.best.value > -0.01
        return np.abs([trial.params["b"] + 8 for trial in study.trials])

    misled, plain = distances(prior=[{"lam": 50, "b": -8}]), distances()
    assert misled[0] == pytest.approx(0) and misled[:5].mean() < plain[:5].mean()
    assert misled[1] == plain[0]  # the centre is still tried
    np.testing.assert_array_equal(distances(prior=[{"b": -8}], prior_rate=0), plain)
