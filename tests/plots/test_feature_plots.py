"""Plots of curves, fronts, metrics and conditional spaces, and of large studies."""

import html
import itertools

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import plots
from lazygp_jax.plots import drawing
from tests.support.runs import paused_study, stopped_winner

pytest.importorskip("plotly")

LINE = {"x": lgp.Float(0, 1)}
TREE = {
    "kind": ["a", "b", "c"],
    "u": lgp.Float(0, 1, when={"kind": ["a"]}),
    "v": lgp.Float(0, 1, when={"kind": ["b"]}),
    "w": lgp.Float(0, 1, when={"kind": ["c"]}),
}


def trace(figure, name):
    [found] = [each for each in figure.data if each.name == name]
    return found


def caption(figure):
    return html.unescape(figure.layout.title.subtitle.text.replace("<br>", " "))


def test_curves_mark_stopped_runs_their_predicted_ends_and_the_steps_saved():
    study = lgp.Study(LINE, direction="maximize", strategy="random", max_steps=10, stopping="none")
    full, stopped, running = study.ask(3)
    for trial, steps in ((full, 10), (stopped, 4), (running, 6)):
        for step in range(1, steps + 1):
            study.report(trial, step, 1 - 0.1 * trial.id - 0.5 / step)
    study.tell(full, 0.95)
    study.tell(stopped, state="stopped")
    figure = plots.curves(study)
    for name, trial in (("best", full), ("stopped", stopped), ("running", running)):
        line = trace(figure, name)
        assert list(zip(line.x, line.y, strict=True))[:-1] == trial.curve
        assert trace(figure, f"{name} ends").customdata == (trial.id,)
    for trial in (stopped, running):
        end = trace(figure, f"predicted end ({trial.state})")
        assert (end.x[0], end.y[0]) == (10, study.forecast(trial).median)
    assert "saved 6 of 26 steps (23%)" in caption(figure)
    assert trace(plots.convergence(study), "stopped").x == (1,)


def test_a_curve_of_many_steps_is_thinned_to_its_ends():
    study = lgp.Study(LINE, direction="minimize")
    study.add_all([{"params": {"x": 0}, "value": 0, "curve": [(i, -i) for i in range(1, 9001)]}])
    steps = trace(plots.curves(study), "best").x
    assert len(steps) < 200 and (steps[0], steps[-2]) == (1, 9000)


def test_the_front_and_the_hypervolume_by_hand():
    direction, limits = {"acc": "maximize", "size": "minimize"}, {"acc": 0, "size": 10}
    study = lgp.Study(LINE, direction=direction, constraints=["ram <= 1"], thresholds=limits)
    for acc, size, ram in [(1, 4, 0), (9, 1, 2), (3, 8, 0), (2, 9, 0), (1, 2, 0), (5, 11, 0)]:
        study.add({"x": 0}, {"acc": acc, "size": size, "ram": ram})
    figure = plots.front(study)
    ids = {name: trace(figure, name).customdata for name in ("front", "dominated", "infeasible")}
    assert ids == {"front": (5, 2, 4), "dominated": (0, 3), "infeasible": (1,)}
    assert list(trace(plots.front(study, y="ram"), "infeasible").y) == [2]
    line = trace(plots.hypervolume(study), "hypervolume")
    assert (line.x[:-1], line.y[:-1]) == ((0, 2, 3, 4, 5), pytest.approx((6, 10, 10, 12, 12)))
    assert trace(plots.convergence(study, metric="size"), "best so far").y == (4, 2, 2)
    with pytest.raises(ValueError, match="no metric 'rom'"):
        plots.front(study, "rom")


def test_the_hypervolume_of_many_objectives_at_any_scale():
    names, scales = list("abcdef"), 10.0 ** np.arange(-8, 10, 3)
    limits = dict(zip(names, scales, strict=True))
    study = lgp.Study(LINE, direction=dict.fromkeys(names, "minimize"), thresholds=limits)
    for point in ([0.5] * 6, [0, 0.75, 0.5, 0.5, 0.5, 0.5]):
        study.add({"x": 0}, dict(zip(names, scales * point, strict=True)))
    exact = np.array([1, 1.5]) * 0.5**6 * scales.prod()
    np.testing.assert_allclose(plots.hypervolume(study).data[0].y[:2], exact, rtol=0.05)


def test_each_metric_has_its_own_slice():
    study = lgp.Study(LINE, direction={"up": "maximize", "down": "minimize"})
    for x in np.linspace(0, 1, 9):
        study.add({"x": x}, {"up": x, "down": 100 * x**2, "other": np.sin(3 * x)})
    for name in ("up", "down"):
        median = trace(plots.slice(study, "x", metric=name), "median")
        expected = study.predict([{"x": x} for x in median.x])[name].median
        np.testing.assert_allclose(median.y, expected, rtol=1e-9)
    median = trace(plots.slice(study, "x", metric="other"), "median")
    np.testing.assert_allclose(median.y, np.sin(3 * np.array(median.x)), atol=0.03)


@pytest.fixture(scope="module")
def tree():
    study = lgp.Study(TREE, direction="minimize")
    for t in np.linspace(0, 1, 7):
        study.add({"kind": "a", "u": t}, 1 + t)
        study.add({"kind": "b", "v": t}, 5 - 3 * t)
    return study


@pytest.mark.parametrize("plot", [plots.slice, plots.marginal])
def test_a_conditional_parameter_is_shown_only_where_it_is_active(tree, plot):
    figure = plot(tree, "v")
    assert trace(figure, "trials").customdata == tuple(range(1, 14, 2))
    median = trace(figure, "median")
    np.testing.assert_allclose(median.y, 5 - 3 * np.array(median.x), atol=0.15)
    assert "cannot be active together" in caption(plot(tree, "u", "v"))
    assert "No trial has had w active" in caption(plot(tree, "w"))
    a, b, c = np.array(trace(plot(tree, "v", "kind"), "median").z, float)
    assert np.isnan([a, c]).all() and np.isfinite(b).all()


def test_a_slice_along_a_parent_takes_each_branchs_best_and_importance_is_within_a_branch(tree):
    np.testing.assert_allclose(trace(plots.slice(tree, "kind"), "median").y[:2], [1, 2], atol=0.1)
    shares = plots.importances(tree)
    assert shares["w"] == 0 and shares["v"] / shares["u"] == pytest.approx(9, rel=0.25)
    v = plots.parallel_coordinates(tree).data[0].dimensions[2]
    assert v.ticktext[0] == "n/a" and v.values.count(v.tickvals[0]) == 7
    with pytest.raises(ValueError, match="'v' is not active"):
        plots.slice(tree, "v", through={"kind": "a"})


def test_a_choice_that_is_gone_breaks_no_plot():
    study = lgp.Study({"act": ["relu", "tanh", "gelu"], **LINE}, direction="minimize")
    for value, (act, x) in enumerate(itertools.product(["tanh", "relu"], [0, 1])):
        study.add({"act": act, "x": x}, value)
    study.change_space({"act": ["relu", "gelu"], **LINE})
    assert trace(plots.slice(study, "act"), "trials").customdata == (2, 3)
    assert trace(plots.slice(study, "x", "act"), "trials").customdata == (2, 3)
    assert "n/a" in plots.parallel_coordinates(study).data[0].dimensions[0].ticktext


def test_a_narrowed_parent_keeps_its_trials_and_its_lost_child_has_no_plot():
    child = {"third": lgp.Float(0, 1, when={"layers": [3]})}
    study = lgp.Study({"layers": lgp.Int(1, 3), **child}, direction="minimize")
    for params in ({"layers": 1}, {"layers": 2}, {"layers": 3, "third": 0.5}):
        study.add(params, params["layers"])
    study.change_space({"layers": lgp.Int(1, 2), **child})
    assert plots.parallel_coordinates(study).data[0].dimensions[0].values == (3, 2, 1)
    assert "third can no longer be active" in caption(plots.marginal(study, "third"))
    assert plots.importances(study) == {"layers": 1, "third": 0}


def test_a_large_study_is_sampled_and_keeps_its_best():
    study, values = lgp.Study(LINE, direction="minimize"), np.random.default_rng(0).random(12_000)
    study.add_all({"params": {"x": value}, "value": value} for value in values.tolist())
    figure = plots.convergence(study)
    shown = trace(figure, "result").customdata
    assert study.best.id in shown and len(shown) < drawing.MOST_POINTS + 50
    assert "A sample of 12,000" in caption(figure)
    assert min(plots.parallel_coordinates(study).data[0].dimensions[0].values) == values.min()


def test_paused_runs_are_drawn_and_head_for_their_own_ends():
    study = paused_study()
    figure = plots.curves(study)
    assert set(trace(figure, "paused ends").customdata) == set(range(1, 9))
    assert figure.layout.xaxis.range[1] >= 18
    assert list(trace(figure, "predicted end (paused)").x) == [9] * 7 + [18]
    for figure in (plots.convergence(study), plots.slice(study, "x")):
        assert len(trace(figure, "paused").x) == 8
    assert "pauses as waiting" in caption(plots.wall_clock(study))


def test_a_stopped_run_with_a_best_step_is_a_result():
    study = stopped_winner()
    assert trace(plots.convergence(study), "best so far").y[-1] == 0.1
    assert list(trace(plots.slice(study, "x"), "trials").y) == [0.4, 0.6, 0.1]
    assert len(plots.parallel_coordinates(study).data[0].dimensions[0].values) == 3
    study.delete(0), study.delete(1)
    assert len(plots.slice(study, "x").data) and len(plots.curves(study).data)
