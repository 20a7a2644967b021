import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.search.surrogates import surrogate

PLANE = {"x": lgp.Float(-5, 5), "y": lgp.Float(-5, 5)}
MIXED = {
    "lr": lgp.Float(1e-5, 1e-1, log=True),
    "layers": lgp.Int(1, 8),
    "act": lgp.Categorical(["relu", "gelu"]),
}


def bowl(p):
    return (p["x"] - 2) ** 2 + (p["y"] + 1) ** 2


def train(p):
    return (math.log10(p["lr"]) + 3.3) ** 2 + 0.1 * (p["layers"] - 3) ** 2 + (p["act"] == "relu")


def tuned(objective=bowl, n=20, space=PLANE, direction="minimize", seed=0, **settings):
    study = lgp.Study(space, direction=direction, seed=seed, **settings)
    study.optimize(objective, n, progress=False)
    return study


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def test_the_promised_example(capsys):
    study = lgp.Study(MIXED, direction="minimize", seed=0)
    study.optimize(train, n_trials=50)
    trial = study.ask()
    assert trial.state == "running"
    study.tell(trial, train(trial.params))
    study.add({"lr": 1e-3, "layers": 2, "act": "relu"}, 0.31)
    p = study.predict([trial.params])
    assert "50/50" in capsys.readouterr().err
    assert study.best.params == {"lr": pytest.approx(5e-4, 0.1), "layers": 3, "act": "gelu"}
    assert [type(value) for value in trial.params.values()] == [float, int, str]
    assert [t.state for t in study.trials] == ["complete"] * 52
    assert p.median.shape == (1,) and p.lower[0] <= p.median[0] <= p.upper[0]


def test_maximising_mirrors_minimising():
    low, high = tuned(), tuned(lambda p: -bowl(p), direction="maximize")
    query = [{"x": 1.0, "y": 1.0}]
    assert points(low) == points(high)
    assert high.predict(query).upper == -low.predict(query).lower
    assert low.predict(query).median == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"dtype": "float32"},
        {"acquisition": "pi", "xi": 0.01},
        {"acquisition": "ucb"},
        {"kernel": "rbf", "ard": False, "fit_mean": True},
        {"preset": "thesis", "kernel_prior": "gamma"},
    ],
    ids=str,
)
def test_other_settings_converge(settings):
    assert tuned(n=30, **settings).best.value < 0.05


@pytest.mark.parametrize(("lag", "at"), [(1, list(range(4, 16))), (5, [4, 9, 14]), (math.inf, [4])])
def test_the_lag_sets_when_the_kernel_is_fitted(lag, at):
    assert [fit.n for fit in tuned(n=16, lag=lag, n_initial=4)._record.fits] == at


def test_the_papers_preset_is_a_fixed_matern_in_raw_units():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    study = tuned(n=15, preset="lazy_paper", n_initial=6)
    peer = GaussianProcessRegressor(
        kernels.Matern(1, nu=2.5), alpha=1e-6, optimizer=None, normalize_y=True
    )
    peer.fit(points(study), [trial.value for trial in study.trials])
    mean, deviation = peer.predict([[1.5, -0.5]], return_std=True)
    predicted = study.predict([{"x": 1.5, "y": -0.5}])
    assert [trial.origin for trial in study.trials] == ["initial"] * 6 + ["model"] * 9
    np.testing.assert_allclose(
        [predicted.median, predicted.upper], [mean, mean + 1.959964 * deviation], 1e-6
    )


def test_a_suggestion_depends_on_the_record_alone():
    """Across a change of capacity, with results told out of order and queries in between."""
    study, rng, running = tuned(n=0), np.random.default_rng(0), []
    for step in range(140):
        replayed = tuned(n=0)
        for event in study._record.events:
            replayed._record.apply(event)
        running.append(study.ask())
        if step % 9 == 0 or step > 125:
            assert replayed.ask().params == running[-1].params
        if len(running) > 3:
            done = running.pop(rng.integers(4))
            study.tell(done, bowl(done.params))
            if step % 7 == 0:
                study.predict([done.params])


def test_seeds_differ_and_a_pickled_study_goes_on_alike():
    study = tuned(n=10)
    assert points(study)[1:] != points(tuned(n=10, seed=1))[1:]
    assert pickle.loads(pickle.dumps(study)).ask().params == study.ask().params


@pytest.mark.parametrize("batch", ["liar", "peaks"])
def test_a_batch_is_spread_out_and_can_be_told_in_any_order(batch):
    study = tuned(lambda p: math.sin(p["x"]) * math.cos(p["y"]), n=10, batch=batch)
    trials = study.ask(8)
    x = np.array(points(study)[10:])
    assert {trial.origin for trial in trials} == {"model"}
    assert (np.abs(x[:, None] - x).max(-1) + np.eye(8)).min() > 0.02
    for trial in reversed(trials):
        study.tell(trial.id, 0.0)
    assert {trial.state for trial in study.trials} == {"complete"}


AWKWARD = {
    "constant": [3.0] * 12,
    "zeros": [0.0] * 12,
    "single": [1.0],
    "tiny": 1e-12 * np.arange(1, 13),
    "huge": 1e12 + np.arange(12.0),
    "outlier": [*range(11), 1e300],
    "good outlier": [*range(11), -1e12],
    "extremes": [1.7e308, -1.7e308, 0, 1],
    "mostly failed": [1.0] + [math.nan] * 11,
    "repeats": np.random.default_rng(0).normal(size=240),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_results_still_get_a_modelled_suggestion(name, dtype):
    study, rng = tuned(n=0, n_initial=1, dtype=dtype), np.random.default_rng(0)
    for value in AWKWARD[name]:
        x, y = (1, 1) if name == "repeats" else rng.uniform(-5, 5, 2)
        study.add({"x": x, "y": y}, value)
    for trial in study.ask(3):
        assert trial.origin == "model" and all(-5 <= v <= 5 for v in trial.params.values())


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_results_does_not_matter(scale):
    assert tuned(lambda p: scale * bowl(p)).best.value < 0.01 * scale


@pytest.mark.parametrize("how", ["gp", "random"])
def test_a_finite_space_is_used_up_without_repeats(how):
    space = {"n": lgp.Int(1, 6), "c": ["a", "b"], "fixed": lgp.Float(2, 2)}
    study = tuned(lambda p: p["n"], n=9, space=space, strategy=how)
    running = study.ask()
    with pytest.raises(lgp.SpaceExhausted, match="2 of the space's 12"):
        study.ask(3)
    study.optimize(lambda p: p["n"], 50, progress=False)
    assert len(set(points(study))) == len(study.trials) == 12
    with pytest.raises(lgp.SpaceExhausted):
        study.ask()
    study.enqueue(running.params)
    assert study.ask().params == running.params


def test_enqueued_guesses_come_first_and_may_be_partial():
    study = tuned(n=0)
    study.enqueue({"x": 1, "y": 2})
    study.enqueue({"y": 3})
    first, second, third = study.ask(3)
    assert (first.params, second.params["y"], third.origin) == ({"x": 1, "y": 2}, 3, "initial")


@pytest.mark.parametrize("value", [np.float32(0.5), np.array([0.5]), jnp.array(0.5)], ids=type)
def test_array_scalars_are_results(value):
    study = tuned(n=0)
    assert type(study.tell(study.ask(), value).value) is float and study.best.value == 0.5


def test_mistakes_change_nothing():
    study = tuned(n=2)
    running, before = study.ask(), list(study._record.events)
    mistakes = {
        "already complete": lambda: study.tell(study.trials[0], 1.0),
        "one number": lambda: study.tell(running, "0.5"),
        "not a trial of this": lambda: study.tell(tuned(n=0, seed=5).ask(3)[2], 1.0),
        "Unknown parameter 'z'": lambda: study.add({"x": 0, "y": 0, "z": 0}, 1.0),
        "'y' is missing": lambda: study.add({"x": 0}, 1.0),
        "'x'.*outside": lambda: study.enqueue({"x": 9}),
        "'z' in grad": lambda: study.tell(running, 1.0, grad={"z": 1}),
        "did you mean 'lag'": lambda: tuned(lags=2),
        "'lag' must be": lambda: tuned(lag=0),
        "direction": lambda: tuned(direction="up"),
        "no device 'tpu'": lambda: tuned(device="tpu"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    running.params.clear()
    assert study._record.events == before and len(running.params) == 2


def test_a_lost_trial_teaches_nothing_and_is_retried_twice():
    study, query = tuned(n=8), [{"x": 0.0, "y": 3.0}]
    before = study.predict(query)
    lost = [study.tell(study.ask(), state="lost") for _ in range(4)]
    assert [trial.params == lost[0].params for trial in lost] == [True, True, True, False]
    np.testing.assert_array_equal(study.predict(query), before)


def test_the_recommendation_sees_through_a_lucky_result():
    study, rng = tuned(n=0), np.random.default_rng(0)
    for x, y in rng.uniform(-3, 3, (100, 2)):
        study.add({"x": x, "y": y}, bowl({"x": x, "y": y}) + rng.normal(0, 3))
    lucky = study.add({"x": -0.5, "y": -1}, study.best.value - 0.1)
    advice = study.recommend()
    assert study.best is lucky and bowl(advice.params) < 1.5
    assert advice.lower < advice.median < advice.upper and advice.median > lucky.value


def test_past_the_limit_the_refusal_is_clear(monkeypatch):
    monkeypatch.setattr(surrogate, "MODEL_LIMIT", 9)
    study = tuned(n=10, surrogate="exact")
    with pytest.raises(lgp.StudyTooLarge, match="surrogate='bounded'"):
        study.ask()
    assert len(study.trials) == 10


def test_a_large_study_takes_the_local_path_and_still_converges():
    study = tuned(n=0, escape=False)
    for x, y in np.random.default_rng(0).uniform(-5, 5, (300, 2)):
        study.add({"x": x, "y": y}, bowl({"x": x, "y": y}))
    study.optimize(bowl, 10, progress=False)
    assert study.best.value < 1e-3
