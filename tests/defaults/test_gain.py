"""What a study says that it has gained, and which bounds hold it back."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import lazygp_jax as lgp
from tests.scales import ladders
from tests.support.shell import lazygp  # noqa: F401

SPACE = {
    "x": lgp.Float(0, 1, default=0.2),
    "idle": lgp.Float(0, 1, default=0.3),
    "kind": lgp.Categorical(["a", "b"], default="b"),
}


def loss(params):
    return 4 * (params["x"] - 0.7) ** 2


def new(space=SPACE, **settings):
    return lgp.Study(space, **{"direction": "minimize", "seed": 0, "strategy": "random"} | settings)


@pytest.mark.parametrize("direction, sign", [("minimize", 1), ("maximize", -1)])
def test_the_gain_and_the_change_that_matters(direction, sign):
    study = new(direction=direction)
    study.optimize(lambda params: sign * loss(params), 25, progress=False)
    found = pickle.loads(pickle.dumps(study.recommend()))
    gain = found.gain
    assert gain.median == pytest.approx(1 - loss(found.params))
    assert 0.5 < gain.lower <= gain.median <= gain.upper < 1.5
    assert [name for name, change in gain.changes.items() if change.matters] == ["x"]
    assert gain.changes["x"].median == pytest.approx(gain.median, abs=0.1)
    assert "idle" in gain.changes
    assert "Changes that matter: x from 0.2 to" in study.summary()


def test_the_interval_holds_the_true_gain_of_noisy_studies():
    def holds(seed):
        rng = np.random.default_rng(seed)
        study = new(seed=seed)
        study.optimize(lambda params: loss(params) + rng.normal(0, 0.2), 15, progress=False)
        found = study.recommend()
        return found.gain.lower <= 1 - loss(found.params) <= found.gain.upper

    assert sum(map(holds, range(12))) >= 10


@pytest.mark.parametrize("direction, sign", [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize("n_runs", [1, 3])
def test_a_confirmed_gain_has_the_interval_of_two_samples(direction, sign, n_runs):
    rng = np.random.default_rng(n_runs)
    of_defaults = 1 + rng.normal(0, 0.1, n_runs)
    study = new(direction=direction)
    study.add_all([{"params": study.space.defaults, "value": sign * v} for v in of_defaults])
    study.add(study.space.defaults | {"x": 0.7}, 0.0)
    fresh = study.confirm(lambda params: sign * rng.normal(0, 0.1), top=1, seeds=12, progress=False)
    gain = study.recommend().gain
    expected = stats.ttest_ind(of_defaults, sign * np.array(fresh.rows[0].values))
    assert (gain.lower, gain.upper) == pytest.approx(expected.confidence_interval(), abs=0.02)
    assert gain.upper - gain.lower > fresh.upper - fresh.lower


def test_without_a_result_of_the_defaults_there_is_no_gain():
    plain = new({"x": lgp.Float(0, 1)})
    plain.optimize(loss, 3, progress=False)
    failed = new()
    failed.tell(failed.ask(), state="failed")
    failed.optimize(loss, 3, progress=False)
    assert plain.recommend().gain is None and failed.recommend().gain is None


def test_defaults_that_nothing_beats_are_the_answer():
    study = new()
    study.optimize(lambda params: abs(params["x"] - 0.2), 3, progress=False)
    assert study.recommend().gain == (0, 0, 0, {})
    assert "nothing has beaten them" in study.summary()


def test_with_a_scale_the_gain_is_at_the_target():
    defaults = {"lr": ladders.best_rate(64), "decay": 1e-2}  # the best, at the smallest size
    space = ladders.SPACE | {
        "lr": lgp.Float(1e-5, 1e-1, log=True, default=defaults["lr"]),
        "decay": lgp.Float(1e-4, 1, log=True, default=defaults["decay"]),
    }
    found = ladders.with_grid(ladders.study_of(space)).recommend()
    truth = ladders.loss(found.params | defaults) - ladders.loss(found.params)
    assert found.gain.median == pytest.approx(truth, rel=0.3)
    assert found.gain.changes["lr"].matters
    assert found.params["decay"] == defaults["decay"]


def test_defaults_that_the_drift_takes_beyond_every_run_get_no_wild_gain():
    study = ladders.study_of(ladders.SPACE | {"lr": lgp.Around(0.5), "decay": lgp.Around(1e-2)})
    study.optimize(ladders.plain, 25, progress=False)
    found = study.recommend()
    truth = ladders.loss(found.params | study.space.defaults) - ladders.loss(found.params)
    assert 0 < found.gain.lower < truth < found.gain.upper < 10 * truth


def test_a_parameter_that_makes_no_difference_stays_at_its_default():
    def n_kept(seed):
        study = new(strategy="gp", seed=seed)
        study.optimize(loss, 20, progress=False)
        params = study.recommend().params
        assert params["x"] == pytest.approx(0.7, abs=0.05)
        return (params["idle"] == 0.3) + (params["kind"] == "b")

    assert sum(map(n_kept, range(4))) >= 7


def small(points, default=None, low=0.1):
    study = new({"x": lgp.Float(low, 0.5, default=default)})
    study.add_all([{"params": {"x": x}, "value": value} for x, value in points])
    return study


@pytest.mark.parametrize(
    "points, pressed",
    [
        ([(0.3, 2), (0.5, 1), (0.5, 1)], {"x": "high"}),
        ([(0.3, 2), (0.1, 1), (0.1, 1.1), (0.2, 1.5)], {"x": "low"}),
        ([(0.3, 2), (0.5, 1), (0.4, 1.5)], {}),  # one trial may be there by chance
        ([(0.5, 2), (0.5, 1)], {}),  # nothing else has been tried
        ([(0.5, 1), (0.5, 1), (0.3, 1)], {}),
    ],
)
def test_a_small_study_names_a_bound_that_its_best_trials_sit_on(points, pressed):
    assert small(points).pressed_bounds() == pressed


def test_a_default_of_zero_presses_on_nothing_but_another_default_does():
    assert not small([(0, 1), (0, 1), (0.3, 2)], default=0, low=0).pressed_bounds()
    assert small([(0.1, 1), (0.1, 1), (0.3, 2)], default=0.1).pressed_bounds()


def test_optimize_ends_by_naming_the_bound_once(caplog):
    study = small([(0.3, 2), (0.5, 0), (0.5, 0)])
    for _ in range(2):
        study.optimize(lambda params: 1 - params["x"], 1, progress=False)
    assert caplog.text.count("upper bound of x, 0.5") == 1


def test_from_the_command(lazygp):  # noqa: F811
    words = [
        "--param=lr:around:0.5:factor=3:max=1",
        "--param=beta:near_one:0.8:0.999",
        "--default=beta=0.9",
        "--param=eps:discrete:1e-3:1e-2",
        "--default=eps=1e-2",
        "--param=amp:flag",
        "--default=amp=true",
    ]
    lazygp(
        "init", *words, "--seed=0", "--direction=minimize", lazygp.script('echo "RESULT=${1#*=}"')
    )
    lazygp("run", "--n_iter=5")
    study = lgp.Study.load(lazygp.study)
    assert study.trials[0].params == {"lr": 0.5, "beta": 0.9, "eps": 0.01, "amp": True}
    assert "The gain over the defaults is" in lazygp("exp").out
    gain = json.loads(lazygp("exp", "--json").out)["answer"]["gain"]
    assert gain["median"] == pytest.approx(0.5 - study.best.value)
    shown = lazygp("space").out.split()
    assert lazygp("space", *shown).out.split()[-len(shown) :] == shown
    lazygp("space", "--param=beta:float:0.5:0.95", "--default=eps=", "--param=amp:discrete:false")
    assert lgp.Study.load(lazygp.study).space.defaults.keys() >= {"lr", "beta"}
    assert "eps" not in lgp.Study.load(lazygp.study).space.defaults
    assert "its default 2" in lazygp.fails("space", "--default=beta=2")
    assert "not among" in lazygp.fails("space", "--default=rate=2")
    assert "factor=3" in lazygp.fails("space", "--param=lr:around:0.1:3")
