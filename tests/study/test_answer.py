"""One answer, which respects confirmations, failures and the space, and has honest figures."""

import functools
import math
import pickle
import random
import re
import subprocess
import sys

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.cli import wording
from lazygp_jax.exchange import exporting
from lazygp_jax.models import dense_gp, lengthscales

LINE = {"x": lgp.Float(0, 1)}
QUIET = {"progress": False}


def new(space=LINE, **more):
    return lgp.Study(space, **{"direction": "minimize", "strategy": "random", "seed": 0} | more)


def noisy(params, deviation=0.02):
    trial = lgp.current()
    (trial.directory / "model").write_text(repr(params))
    return params["x"] + random.Random(trial.seed).gauss(0, deviation)


def overturned(**more):
    """Its best single result is at 0.5, and its confirmed winner at 0.2."""
    study = new(**more)
    for x, result in (0.5, 0.0), (0.2, 0.3), (0.9, 0.9):
        study.add({"x": x}, result)
    study.confirm(noisy, seeds=4, **QUIET)
    return study


def test_every_view_gives_the_confirmed_winner(tmp_path):
    study = overturned(directory=tmp_path)
    found = study.recommend()
    assert (found.params, found.basis, study.best.params) == (
        {"x": 0.2},
        "confirmation",
        {"x": 0.5},
    )
    for view in study, lgp.Study.load(tmp_path, read_only=True), pickle.loads(pickle.dumps(study)):
        assert view.recommend()[1:] == found[1:]
        exported = exporting.as_json(view)["answer"]
        assert (exported["trial"], exported["median"]) == (found.trial.id, found.median)
    first, *_, last = wording.conclusion(study)
    assert last.startswith(f"Recommended: trial {found.trial.id},") and last.endswith("--x=0.2")
    assert first.startswith("Best single result: trial 0,")
    assert "params are x=0.2." in study.summary()


def test_a_recommendation_is_five_values_and_keeps_its_basis():
    found = overturned().recommend()
    assert len(found) == 5 and "basis='confirmation'" in repr(found)
    assert pickle.loads(pickle.dumps(found)).basis == found._replace(median=0).basis == found.basis


def test_a_confirmation_stands_until_later_params_are_clearly_better():
    study = overturned()
    study.add({"x": 0.7}, 0.7)
    study.add({"x": 0.21}, 0.15)
    assert study.recommend().basis == "confirmation"
    for result in 0.01, 0.02, 0.0, 0.03, 0.01:
        study.add({"x": 0.0}, result)
    assert (study.recommend().params, study.recommend().basis) == ({"x": 0.0}, "model")


@pytest.mark.parametrize("how", ["range", "constraint", "deletion", "failures"])
def test_a_winner_that_is_ruled_out_gives_way_and_is_not_run_again(how):
    study = overturned()
    if how == "range":
        study.change_space({"x": lgp.Float(0.3, 1)})
    elif how == "constraint":
        study.change_space(LINE, constraints=["x > 0.3"])
    elif how == "deletion":
        for trial in [trial for trial in study.trials if trial.params == {"x": 0.2}]:
            study.delete(trial)
    else:
        for _ in range(6):
            study.add({"x": 0.2}, math.nan)
    assert study.recommend().params == {"x": 0.5}
    before = len(study.trials)
    assert study.confirm(noisy, seeds=5, **QUIET).params == {"x": 0.5}
    assert {trial.params["x"] for trial in study.trials[before:]} == {0.5, 0.9}


@pytest.mark.parametrize("seeds_differ", [False, True])
@pytest.mark.parametrize(("failures", "chosen"), [(1, 0.1), (2, 0.5), (10, 0.5)])
def test_params_that_mostly_fail_are_not_recommended(seeds_differ, failures, chosen):
    study = new()
    for x in 0.1, 0.5, 0.9:
        study.add({"x": x}, x)
    if seeds_differ:
        study.add({"x": 0.9}, 0.91)
    for _ in range(failures):
        study.add({"x": 0.1}, math.nan)
    found = study.recommend()
    assert (found.params["x"], found.basis) == (chosen, "model" if seeds_differ else "single run")


def test_with_no_eligible_params_there_is_no_answer():
    study = new()
    study.add({"x": 0.1}, 0.1)
    study.change_space({"x": lgp.Float(0.5, 1)})
    with pytest.raises(ValueError, match="outside the present space"):
        study.recommend()
    assert exporting.as_json(study)["answer"] is None
    assert "No params can" in wording.conclusion(study)[0]


@pytest.mark.parametrize("top", [1, 2])
def test_a_smaller_top_goes_on_with_those_that_are_ahead(top):
    study = overturned()
    before = len(study.trials)
    found = study.confirm(noisy, top=top, seeds=6, **QUIET)
    assert {trial.params["x"] for trial in study.trials[before:]} == set([0.2, 0.5][:top])
    assert (found.params, found.median, found.lower, found.upper) == study.recommend()[1:]


def on_a_split(params, split):
    return noisy(params) + 100 * (split == "test")


@pytest.mark.parametrize("seeds", [2, 3])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (noisy, functools.partial(on_a_split, split="test")),
        tuple(functools.partial(on_a_split, split=split) for split in ("valid", "test")),
        (lambda p: on_a_split(p, "valid"), lambda p: on_a_split(p, "test")),
    ],
)
def test_confirm_warns_that_it_counts_the_runs_of_another_objective(first, second, seeds, tmp_path):
    study = new(directory=tmp_path)
    study.add({"x": 0.5}, 0.5)
    study.confirm(first, seeds=2, **QUIET)
    with pytest.warns(UserWarning, match="2 earlier runs"):
        lgp.Study.load(tmp_path).confirm(second, seeds=seeds, **QUIET)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scatter", [0, 0.02])
@pytest.mark.parametrize("gap", [0, 1e-4, 0.004, 0.05, 1])
def test_a_published_figure_is_in_its_intervals_and_keeps_its_place(sign, scatter, gap):
    def train(params):
        turn = lgp.current().id // 2
        return sign * (0.5 + gap * params["x"] + scatter * (turn % 5 - 2))

    study = new({"x": [0, 1]}, direction="minimize" if sign > 0 else "maximize")
    study.optimize(train, 2, **QUIET)
    found = study.confirm(train, seeds=5, **QUIET)
    first, second = found.rows
    assert study.recommend()[2:] == (found.median, found.lower, found.upper)
    assert found.lower < found.median < found.upper
    assert first.lower <= found.median <= first.upper and first.lower < first.upper
    assert sign * first.mean <= sign * found.median <= sign * second.mean


@pytest.mark.parametrize("results", [[0.0], [3.0], [0.0] * 6, [1e30] * 3, [1, 2, 1e200], [5, 4, 3]])
def test_a_single_runs_figure_is_its_result_inside_an_interval(results):
    study = new()
    for i, result in enumerate(results):
        study.add({"x": i / 10}, result)
    found = study.recommend()
    assert (found.trial, found.basis) == (study.best, "single run")
    assert found.lower < found.median == min(results) < found.upper


@pytest.mark.parametrize("seed", range(4))
def test_keep_best_keeps_a_model_of_the_winner_and_few_others(seed, tmp_path):
    study = new(seed=seed, keep_best=1, directory=tmp_path)
    train = functools.partial(noisy, deviation=0.5)
    study.optimize(train, 8, **QUIET)
    winner = study.confirm(train, seeds=4, **QUIET).params
    assert (study.recommend().trial.directory / "model").read_text() == repr(winner)
    assert sum(trial.directory.exists() for trial in study.trials) <= 1 + 3 + 3


def test_it_is_said_when_no_model_is_left(tmp_path):
    study = new(keep_best=1, directory=tmp_path)
    study.optimize(functools.partial(noisy, deviation=0), 4, **QUIET)
    assert "No model" not in study.summary()
    study.delete(study.best)
    assert "No model" in study.summary() and "No model" in " ".join(wording.conclusion(study))


def test_the_answer_of_a_random_search_loads_no_jax(tmp_path):
    overturned(directory=tmp_path, keep_best=1)
    code = (
        "import sys, lazygp_jax as lgp; study = lgp.Study.load(sys.argv[1]); "
        "study.tell(study.ask(), 1.0); study.recommend(); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


@pytest.mark.parametrize("value", [0.99999, 1 - 1e-12, 123456.7, 1 / 3])
def test_the_summary_prints_params_exactly(value):
    study = new({"a": [0.25, value], "b": lgp.Float(0, 1e6)})
    study.add({"a": 0.25, "b": 1.0}, 1)
    study.add({"a": value, "b": value}, 0)
    assert f"a={value!r}, b={value!r}." in study.summary()
    assert study.summary(latex=True).count(repr(value)) == 3


@pytest.mark.parametrize(("direction", "top", "rest"), [("maximize", 1, 0.5), ("minimize", 0, 9)])
def test_ties_at_the_top_are_taken_for_a_ceiling(direction, top, rest):
    study = new(direction=direction)
    study.optimize(lambda params: top if params["x"] > 0.2 else rest, 12, **QUIET)
    page = study.summary()
    assert "unlikely to pay" in page and "ceiling" in page and "more than 0. " not in page


def test_the_summary_and_the_plots_have_one_importance_and_it_uses_stopped_runs():
    def train(params):
        for step in range(1, 10):
            yield 10 * (params["x"] - 0.5) ** 2 + 0.05 * params["y"] + 1 / step

    study = new({"y": lgp.Float(0, 1), **LINE}, max_steps=9, stopping="halving")
    study.optimize(train, 30, **QUIET)
    assert sum(trial.state == "stopped" for trial in study.trials) > 15
    shares = lgp.plots.importances(study)
    printed = re.findall(r"^\| (\w) \|.*\| (\d+%) \(", study.summary(), re.M)
    assert printed == [(name, f"{share:.0%}") for name, share in shares.items()]
    assert shares["x"] > 0.9


def test_the_gradient_of_a_kernels_density_matches_finite_differences():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random((12, 2)), rng.integers(3, size=12)])
    categorical = np.array([False, False, True])
    data = dense_gp.Points(x, rng.normal(size=12), rng.integers(1, 4, 12), categorical)
    density = lengthscales.Posterior(data, np.ones(3)).log_density
    z = rng.normal(size=4) / 2
    slopes = [(density(z + step)[0] - density(z - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(density(z)[1], slopes, atol=1e-4)
