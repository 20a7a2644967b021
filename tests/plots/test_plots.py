import math
import re

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import plots

pytest.importorskip("plotly")

SPACE = {"lr": lgp.Float(1e-5, 1e-1, log=True), "n": lgp.Int(1, 9), "act": ["tanh", "relu"]}
OF_OTHER_STUDIES = ("scaling", "standings", "budgets", "sensitivity")  # with sizes or methods
WITHOUT_ARGUMENTS = [
    name
    for name in plots.__all__
    if name not in ("slice", "marginal", "importances", *OF_OTHER_STUDIES)
]


def score(params):
    return -((math.log10(params["lr"]) + 3) ** 2) - 0.1 * params["n"] - (params["act"] == "tanh")


def trace(figure, name):
    [found] = [each for each in figure.data if each.name == name]
    return found


@pytest.fixture(scope="module")
def study():
    study = lgp.Study(SPACE, direction="maximize", seed=0)
    study.tell(study.ask(), state="failed")
    study.optimize(score, 14, progress=False)
    study.ask()
    return study


def test_a_slice_equals_predict_on_a_log_axis(study):
    figure = plots.slice(study, "lr")
    lr = trace(figure, "median").x
    expected = study.predict([study.best.params | {"lr": value} for value in lr])
    for name, values in zip(("median", "lower", "95%"), expected, strict=True):
        np.testing.assert_allclose(trace(figure, name).y, values, rtol=1e-9)
    assert (figure.layout.xaxis.type, lr[0], lr[-1]) == ("log", 1e-5, 1e-1)
    assert list(trace(figure, "trials").y) == [t.value for t in study.trials if t.value is not None]
    assert trace(figure, "failed").customdata == (0,)


def test_a_slice_of_a_pair_equals_predict_and_names_its_categories(study):
    points = [{"lr": 0.01, "n": n, "act": act} for act in SPACE["act"] for n in range(1, 10)]
    median, lower, upper = study.predict(points)
    for show, expected in {"median": median, "uncertainty": upper - lower}.items():
        figure = plots.slice(study, "n", "act", through={"lr": 0.01}, show=show)
        np.testing.assert_allclose(np.ravel(trace(figure, show).z), expected, rtol=1e-9)
    assert figure.layout.yaxis.ticktext == ("tanh", "relu")


def test_a_marginal_is_the_prediction_averaged_over_the_other_parameters(study):
    others = [{"lr": lr, "n": n} for lr in np.logspace(-4.95, -1.05, 40) for n in range(1, 10)]
    expected = [
        study.predict([p | {"act": act} for p in others]).median.mean() for act in SPACE["act"]
    ]
    np.testing.assert_allclose(trace(plots.marginal(study, "act"), "median").y, expected, rtol=0.02)


def test_the_past_is_what_the_model_knew_and_is_not_fitted_anew(study, monkeypatch):
    monkeypatch.setattr(type(study._search.surrogate.model), "refit", None)
    trial = study.trials[9]
    figure = plots.slice(study, "lr", at=9)
    place = trace(figure, "median").x.index(trial.params["lr"])
    shown = [trace(figure, name).y[place] for name in ("median", "lower", "95%")]
    assert shown == pytest.approx(trial.prediction, rel=1e-4)
    assert trace(figure, "acquisition").y[place] > 0.9
    assert trace(figure, "trials").customdata == tuple(range(1, 9))
    assert max(trace(plots.kernel_parameters(study, at=9), "lr").x) == 9


def test_the_past_keeps_its_ranges(tmp_path):
    for high in (1, 9):
        space = {"x": lgp.Float(0, high)}
        study = lgp.Study(space, direction="minimize", directory=tmp_path, strategy="random")
        study.tell(study.ask(), state="failed"), study.tell(study.ask(), state="failed")
    assert [round(plots.slice(study, "x", at=at).layout.xaxis.range[1]) for at in (1, 2)] == [1, 9]


def test_importance_matches_the_sobol_indices_of_a_known_function():
    space = {name: lgp.Float(-1, 1) for name in "dcba"}
    study = lgp.Study(space, direction="minimize", seed=0, strategy="random")
    study.optimize(lambda p: 3 * p["a"] + 4 * p["b"] ** 2 + p["c"], 100, progress=False)
    variances = np.array([9 / 3, 16 * 4 / 45, 1 / 3, 0])
    shares = plots.importances(study)
    assert list(shares) == list(plots.importance(study).layout.yaxis.ticktext) == list("abcd")
    np.testing.assert_allclose(list(shares.values()), variances / variances.sum(), atol=0.05)


def test_the_plots_of_the_record_show_the_record(study):
    complete = [trial for trial in study.trials if trial.state == "complete"]
    values = [trial.value for trial in complete]
    best = trace(plots.convergence(study), "best so far")
    records = [t for i, t in enumerate(complete) if all(t.value > v for v in values[:i])]
    assert best.x == (*(t.id for t in records), 15)
    assert best.y == (*(t.value for t in records), max(values))
    shown = {
        (x, y)
        for each in plots.predictions(study).data[1:]
        for x, y in zip(each.x, each.y, strict=True)
    }
    assert shown == {(t.value, t.prediction.median) for t in complete if t.prediction}
    refits, fits = trace(plots.kernel_parameters(study), "lr"), study._record.fits
    assert list(refits.y[:-1]) == pytest.approx([fit.lengthscale["lr"] / 4 for fit in fits])
    lr, _, act, value = plots.parallel_coordinates(study).data[0].dimensions
    assert (10 ** lr.values[-1], value.values[-1]) == pytest.approx(
        (study.best.params["lr"], max(values))
    )
    assert act.ticktext[act.values[-1]] == study.best.params["act"]
    bars = {each.name: set(each.y) for each in plots.wall_clock(study).data if each.mode == "lines"}
    assert (bars["failed"], bars["running"]) == ({0, None}, {15, None})


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ([], "no trials yet"),
        ([math.nan] * 3, "two complete"),
        ([1], "two complete"),
        ([2] * 3, "Others as"),
    ],
)
def test_thin_studies_get_every_plot_and_a_reason(values, said):
    study = lgp.Study(SPACE, direction="minimize", seed=0, strategy="random")
    for value in values:
        study.tell(study.ask(), value)
    assert said in plots.slice(study, "lr").layout.title.subtitle.text
    figures = [getattr(plots, name)(study) for name in WITHOUT_ARGUMENTS]
    figures += [plots.marginal(study, "act"), plots.slice(study, "lr", "n")]
    assert all(figure.layout.title.subtitle.text for figure in figures)


def test_looking_does_not_change_a_study(study):
    events = list(study._record.events)
    plots.marginal(study, "lr", "n"), plots.importance(study, at=3)
    assert study._record.events == events


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"x": "rl"}, "Unknown parameter 'rl'"),
        ({"x": "n", "y": "n"}, "two different"),
        ({"x": "n", "at": 99}, "no trial 99"),
        ({"x": "n", "show": "mean"}, "show must be"),
        ({"x": "n", "through": {"act": "gelu"}}, "'gelu' is not one of"),
    ],
)
def test_mistakes_are_named(study, arguments, said):
    with pytest.raises(ValueError, match=said):
        plots.slice(study, **arguments)


def test_a_figure_shows_inline_in_a_notebook(monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("PLOTLY_RENDERER", raising=False)
    code = (
        "import lazygp_jax as lgp\nstudy = lgp.Study({'x': [1, 2]}, direction='minimize')\n"
        "study.add({'x': 1}, 0.5)\nlgp.plots.convergence(study)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook, timeout=120).execute()
    shown = notebook.cells[0].outputs[-1].data["application/vnd.plotly.v1+json"]
    assert shown["data"][0]["y"] == [0.5]


def test_diverged_trials_run_off_the_scale_and_are_counted():
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="maximize", seed=0)
    for x in np.linspace(0, 1, 11):
        study.add({"x": x}, -1e9 if x > 0.75 else -((x - 0.52) ** 2))
    for result in (-1e9, -0.01):
        study.tell(study.ask(), result)
    for figure, count in ((plots.slice(study, "x"), 4), (plots.predictions(study), r"[12]")):
        assert -1 < figure.layout.yaxis.range[0] < -0.27
        caption = figure.layout.title.subtitle.text.replace("<br>", " ")
        assert re.search(f"off the scale: {count}", caption)


def test_colours_stop_at_a_cliff_and_a_marginal_over_it_stays_in_sight():
    study = lgp.Study(dict.fromkeys("xy", lgp.Float(0, 1)), direction="minimize", seed=0)
    for x, y in np.random.default_rng(0).random((40, 2)):
        study.add({"x": x, "y": y}, 1e9 if x > 0.8 else x + y)
    assert 1 < trace(plots.slice(study, "x", "y"), "median").zmax < 3
    figure = plots.marginal(study, "y")
    assert 3 < min(trace(figure, "median").y) < figure.layout.yaxis.range[1]
