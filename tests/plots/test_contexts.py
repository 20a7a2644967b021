"""Plots of the model in studies with methods or sizes, and of their past."""

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import plots
from tests.comparisons import methods
from tests.plots.test_feature_plots import caption, trace
from tests.scales import ladders

pytest.importorskip("plotly")


def test_a_comparisons_past_and_kernels_are_each_methods_own():
    space = {"optimizer": ["adamw", "lion"], "lr": methods.SPACE["lr"]}
    study = methods.study_of(space, strategy="gp")
    study.optimize(methods.loss, 12, progress=False)
    trial = [trial for trial in study.trials if trial.prediction][-1]
    figure = plots.slice(study, "lr", at=trial.id)
    place = trace(figure, "median").x.index(trial.params["lr"])
    shown = [trace(figure, name).y[place] for name in ("median", "lower", "95%")]
    assert shown == pytest.approx(trial.prediction, rel=1e-4)
    medians = trace(plots.slice(study, "optimizer", at=trial.id), "median").y
    assert list(np.isfinite(medians)) == [
        each == trial.params["optimizer"] for each in space["optimizer"]
    ]
    assert {"adamw: lr", "lion: lr"} <= {each.name for each in plots.kernel_parameters(study).data}


def test_the_past_of_one_method_says_nothing_of_anothers_parameter():
    beta = lgp.NearOne(0.5, 0.999, when={"optimizer": "a"})
    study = ladders.study_of(
        ladders.SPACE | {"optimizer": ["a", "b"], "beta": beta}, compare="optimizer"
    )
    study.optimize(ladders.plain, 20, progress=False)
    trial = [t for t in study.trials if t.origin == "model" and "beta" not in t.params][-1]
    for figure in (
        plots.slice(study, "beta", at=trial.id),
        plots.marginal(study, "optimizer", "beta", at=trial.id),
    ):
        assert "another method's parameter" in caption(figure)


def test_a_scaled_study_has_predictions_and_a_slice_that_stays_near_its_results():
    study = ladders.study_of()
    study.optimize(ladders.plain, 30, progress=False)
    study.delete(7)
    study.change_space(ladders.SPACE | {"decay": lgp.Float(1e-5, 1, log=True)})
    chosen = [trial for trial in study.trials if trial.origin == "model"]
    assert f"of {len(chosen)} results" in caption(plots.predictions(study))
    worst = max(trial.value for trial in study.trials)
    assert plots.slice(study, "lr").layout.yaxis.range[1] < 2 * worst
    assert trace(plots.slice(study, "lr", "decay"), "median").zmax < 2 * worst
