"""Features that meet: each pair works, or is named when the study is made."""

import dataclasses
import itertools
import math
import threading
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import presets
from lazygp_jax.core.decisions import Start
from lazygp_jax.search import schedulers
from lazygp_jax.search.options import Options
from lazygp_jax.search.search import Search
from lazygp_jax.search.surrogates import subset
from lazygp_jax.space.encoding import Space

SQUARE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
TWO = {"loss": "minimize", "size": "minimize"}


def lower_bound(mean, variance, best):
    return best - mean + 1.5 * jnp.sqrt(variance)


def rational(a, b):
    return (1 + jnp.sum((a - b) ** 2) / 4) ** -2


FEATURES = {
    "objectives": {"direction": TWO},
    "metric constraint": {"constraints": ["size <= 0.4"]},
    "param constraint": {"constraints": ["x + y <= 0.6"]},
    "condition": {"space": {"k": ["a", "b"], "z": lgp.Float(0, 1, when={"k": "a"})}},
    "prior": {"prior": [{"x": 0.9, "y": 0.1}]},
    "stopping": {"max_steps": 6, "stopping": "halving"},
    "gradients": {"returns_gradients": True},
    "failures": {"fails": True},
    "ucb": {"acquisition": "ucb", "beta": 6.0},
    "own acquisition": {"acquisition": lower_bound},
    "xi": {"xi": 2.0},
    "own kernel": {"kernel": rational},
    "fixed kernel": {"lag": math.inf},
    "random": {"strategy": "random"},
}
# These say what the objective does, and a search without a model has nothing to learn from them.
NEED_A_MODEL = {"objectives", "metric constraint", "gradients", "failures"}


def trace(names):
    """What a study with these features tries, and how each trial ends."""
    settings = {"direction": {"loss": "minimize"}, "constraints": [], "space": SQUARE}
    for name in names:
        for key, value in FEATURES[name].items():
            merged = {"constraints": lambda a, b: a + b, "space": lambda a, b: a | b}.get(key)
            settings[key] = merged(settings[key], value) if merged else value
    with_gradients, fails = settings.pop("returns_gradients", False), settings.pop("fails", False)
    numbers = itertools.count()

    def objective(p):
        loss = (p["x"] - 0.8) ** 2 + (p["y"] - 0.3) ** 2 + 0.3 * math.sin(7 * p["x"])
        if next(numbers) in (2, 3) and fails:
            return math.nan
        for step in range(1, 7 if "max_steps" in settings else 0):
            lgp.report({"loss": loss + 1 / step - 1 / 6, "size": p["x"] + p["y"] / 4})
        metrics = {"loss": loss, "size": p["x"] + p["y"] / 4}
        slopes = {"x": 2 * (p["x"] - 0.8) + 2.1 * math.cos(7 * p["x"]), "y": 2 * (p["y"] - 0.3)}
        return (metrics, slopes) if with_gradients else metrics

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        study = lgp.Study(settings.pop("space"), seed=0, **settings)
        study.optimize(objective, 9, progress=False)
    assert [trial.traceback for trial in study.trials] == [None] * 9
    return [(trial.params, trial.state) for trial in study.trials]


PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if not FEATURES[pair[0]].keys() & FEATURES[pair[1]].keys() & {"acquisition"}
]
NAMED = {
    ("objectives", "stopping"): "stopping.*several objectives",
    ("objectives", "gradients"): "gradient.*several objectives",
    ("ucb", "xi"): "xi.*acquisition='ucb'",
    ("own acquisition", "xi"): "xi.*your own acquisition",
    ("prior", "random"): "prior.*strategy='random'",
    ("ucb", "random"): "acquisition.*strategy='random'",
    ("own acquisition", "random"): "acquisition.*strategy='random'",
    ("xi", "random"): "xi.*strategy='random'",
}
_alone = {}


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_every_pair_of_features_works_or_is_named(pair):
    if pair in NAMED:
        with pytest.raises((ValueError, UserWarning), match=NAMED[pair]):
            trace(pair)
        return
    both = trace(pair)
    for one, other in (pair, pair[::-1]):
        if other not in _alone:
            _alone[other] = trace([other])
        # Under random search, the kernel still serves predictions.
        is_moot = other == "random" and (one in NEED_A_MODEL or "kernel" in one)
        assert is_moot or both != _alone[other], f"{one} changes nothing beside {other}"


def test_no_step_reads_a_setting(monkeypatch):
    study = lgp.Study(SQUARE, direction="minimize", seed=0, max_steps=4, prior=[{"x": 0.2}])

    def objective(p):
        yield from (p["x"] + p["y"] + 1 / step for step in range(1, 5))

    def by_hand():
        trial = study.ask()
        steps = enumerate(objective(trial.params), 1)
        if not any(study.report(trial, step, value) for step, value in steps):
            study.tell(trial)

    while sum(trial.origin == "model" for trial in study.trials) < 1:
        by_hand()
    read, fields = [], {field.name for field in dataclasses.fields(Options)}
    spy = lambda self, name: read.append(name) or object.__getattribute__(self, name)  # noqa: E731
    monkeypatch.setattr(Options, "__getattribute__", spy, raising=False)
    for _ in range(12):
        by_hand()
    assert not fields.intersection(read)
    assert study.settings.options.xi == 0 and "xi" in read


def test_a_new_proposer_or_scheduler_is_one_line_in_a_list(monkeypatch):
    def corner(setup):
        return lambda request: (
            [] if len(request.history) else [Start({"x": 0.0, "y": 0.0}, "initial")]
        )

    method = presets.default().inserting(presets.Part("corner", proposer=corner), before="custom")
    monkeypatch.setitem(schedulers.RULES, "hasty", lambda limits: lambda curve, history: "at once")
    study = lgp.Study(SQUARE, direction="minimize", max_steps=5, stopping="hasty", preset=method)
    study.optimize(lambda p: iter([3, 2, 1]), 2, progress=False)
    assert [trial.proposer for trial in study.trials] == ["corner", "design"]
    assert {trial.reason for trial in study.trials} == {"at once"}


def test_a_trial_keeps_its_proposer_and_its_state_is_still_text(tmp_path):
    study = lgp.Study(SQUARE, direction="minimize", seed=0, directory=tmp_path)
    study.optimize(lambda p: p["x"], 6, progress=False)
    study.enqueue({"x": 0.1, "y": 0.1})
    study.ask()
    trials = lgp.Study.load(tmp_path).trials
    assert [t.proposer for t in trials] == ["design"] * 4 + ["whole_space"] * 2 + [None]
    assert [t.origin for t in trials] == ["initial"] * 4 + ["model"] * 2 + ["enqueued"]
    assert f"{trials[0].state} {[trials[-1].state]}" == "complete ['running']"


@pytest.mark.parametrize("wrapper", [{"constraints": ["size <= 0.4"]}, {"prior": [{"x": 0.2}]}])
def test_the_scale_and_offset_of_an_acquisition_do_not_matter(wrapper):
    def chosen(scale, offset):
        def own(mean, variance, best):
            return offset + scale * lower_bound(mean, variance, best)

        study = lgp.Study(
            SQUARE, direction={"loss": "minimize"}, seed=0, acquisition=own, **wrapper
        )
        for x, y in np.random.default_rng(0).random((8, 2)):
            study.add({"x": x, "y": y}, {"loss": (x - 0.8) ** 2 + (y - 0.5) ** 2, "size": x})
        return study.ask().params

    assert chosen(1000, -7) == pytest.approx(chosen(1, 0), abs=1e-4)


@pytest.mark.parametrize(("acquisition", "xi"), [("pi", 0.2), ("ucb", 0), (lower_bound, 0)])
def test_any_acquisition_finds_a_front(acquisition, xi):
    study = lgp.Study(SQUARE, direction=TWO, seed=0, acquisition=acquisition, xi=xi)
    study.optimize(lambda p: {"loss": p["x"] + p["y"], "size": 1 - p["x"] ** 2 + p["y"]}, 24)
    on_it = [trial.params["x"] for trial in study.trials if trial.params["y"] < 0.05]
    assert len(on_it) >= 10 and np.ptp(on_it) > 0.4


@pytest.mark.parametrize(("n", "d"), [(48, 300), (158, 90), (480, 8), (3000, 8)])
def test_derivatives_never_cost_a_value_its_place_or_overflow_the_model(n, d):
    study = lgp.Study({f"x{i}": lgp.Float(0, 1) for i in range(d)}, direction="minimize")
    for x in np.random.default_rng(0).random((n, d)).tolist():
        study.add(
            dict(zip(study.space, x, strict=True)), sum(x), grad=dict.fromkeys(study.space, 1)
        )
    data = study._search.surrogate.data(study._record.history)
    with_slopes = ~np.isnan(data.slopes[:, 0])
    assert len(data.x) >= min(n, 960) and with_slopes[data.outputs[:, 0].argmin()]
    assert len(data.x) + d * with_slopes.sum() <= 1.5 * subset.MOST_ROWS + d


def test_gradients_sharpen_the_model_beside_a_constraint():
    def error(with_gradients):
        study = lgp.Study(
            SQUARE, direction={"loss": "minimize"}, constraints=["size <= 0.6"], seed=0
        )
        for x, y in np.random.default_rng(0).random((9, 2)):
            grad = {"x": 6 * np.cos(6 * x), "y": -5 * np.sin(5 * y)} if with_gradients else None
            loss = np.sin(6 * x) + np.cos(5 * y)
            study.add({"x": x, "y": y}, {"loss": loss, "size": x}, grad=grad)
        assert all(trial.params["x"] < 0.7 for trial in study.ask(2))
        x, y = np.random.default_rng(1).random((2, 200))
        found = study.predict([{"x": a, "y": b} for a, b in zip(x, y, strict=True)]).median
        return np.median(abs(found - np.sin(6 * x) - np.cos(5 * y)))

    assert error(True) < 0.5 * error(False)


def test_what_an_enqueued_point_leaves_out_is_tuned_for_what_it_gives():
    study = lgp.Study(SQUARE, direction="minimize", seed=0)
    study.optimize(loss := lambda p: (p["x"] - p["y"]) ** 2 + (p["x"] - 0.9) ** 2, 12)
    for _ in range(8):
        study.enqueue({"x": 0.2})
    study.optimize(loss, 8)
    assert {trial.params["x"] for trial in study.trials[12:]} == {0.2}
    assert min(abs(trial.params["y"] - 0.2) for trial in study.trials[12:]) < 0.03


@pytest.mark.parametrize("rule", ["none", lambda curve, history: False])
def test_reports_that_never_stop_a_run_do_not_make_the_search_bold(rule):
    study = lgp.Study(SQUARE, direction="minimize", seed=0, max_steps=10, stopping=rule)
    study.optimize(lambda p: iter([(p["x"] - 0.3) ** 2 + (p["y"] - 0.6) ** 2] * 10), 25)
    assert study.best.value < 1e-4 and "screening" not in {t.proposer for t in study.trials}


@pytest.mark.parametrize("elsewhere", [True, False])
def test_reports_and_results_go_on_while_a_trial_is_being_chosen(tmp_path, elsewhere):
    choosing, done = threading.Event(), threading.Event()

    def slow(history, rng):
        if history.pending:
            choosing.set()
            assert done.wait(20), "the report waited for this"
        return history.space.from_unit(rng.random(2))

    study = lgp.Study(SQUARE, direction="minimize", max_steps=9, directory=tmp_path, strategy=slow)
    first = study.ask()
    other = lgp.Study.load(tmp_path, strategy=slow) if elsewhere else study
    (asker := threading.Thread(target=other.ask)).start()
    assert choosing.wait(20)
    study.report(first, 1, 0.5)
    study.tell(first, 0.4)
    assert asker.is_alive()
    done.set()
    asker.join()
    assert [trial.state for trial in study.trials] == ["complete", "running"]


def test_a_choice_is_made_again_if_the_space_changed_meanwhile(tmp_path, monkeypatch):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    other, real = lgp.Study.load(tmp_path), Search.propose

    def propose(search, *arguments):
        if other.space == Space({"x": lgp.Float(0, 1)}):
            other.change_space({"x": lgp.Float(5, 6)})
        return real(search, *arguments)

    monkeypatch.setattr(Search, "propose", propose)
    assert study.ask().params == {"x": 5.5}
