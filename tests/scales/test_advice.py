"""What a study with a `Scale` recommends, and what it says of its doubts."""

import math
import pickle
import warnings

import pytest
import threadpoolctl

import lazygp_jax as lgp
from lazygp_jax.models import dense_gp
from tests.scales import ladders
from tests.scales.ladders import SIZES, SPACE, TARGET, study_of, with_grid


@pytest.fixture(scope="module")
def tuned():
    study = study_of(max_steps=ladders.STEPS)
    study.optimize(ladders.stepwise, total_cost=1, progress=False)
    return study


def test_small_runs_find_the_targets_optimum(tuned):
    advice = tuned.recommend()
    assert {trial.params["width"] for trial in tuned.trials} == set(SIZES)
    assert (advice.params["width"], advice.trial, advice.basis) == (TARGET, None, "model")
    assert abs(math.log(advice.params["lr"] / ladders.best_rate(TARGET))) < math.log(1.5)
    assert advice.lower < ladders.loss(advice.params) < advice.upper
    assert tuned.notices() == []


def test_exponents_are_learned_and_a_fixed_optimum_has_none(tuned):
    rate = tuned.scaling()["lr"]["width"]
    decay = tuned.scaling()["decay"]["width"]
    assert rate.lower < ladders.EXPONENT < rate.upper < 0
    assert decay.lower < 0 < decay.upper
    assert "| lr | width | exponent | -0." in tuned.summary()


def test_the_interval_widens_with_the_distance_and_then_warns(tuned):
    widths = [tuned.recommend(at={"width": size}) for size in (256, 512, 2048)]
    spans = [advice.upper - advice.lower for advice in widths]
    assert spans == sorted(spans)
    with pytest.warns(UserWarning, match="width=65536 is far outside"):
        tuned.recommend(at={"width": 65536})


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("width", [*SIZES, TARGET])
def test_params_poorer_than_any_run_are_predicted_to_be_about_as_poor_as_they_are(tuned, width):
    corners = [{"lr": lr, "decay": d, "width": width} for lr in (1e-5, 0.1) for d in (1e-4, 1)]
    found = tuned.predict(corners)
    assert found.median == pytest.approx([*map(ladders.loss, corners)], rel=0.5)
    assert (found.lower < found.upper).all()


def test_the_best_single_result_is_of_the_size_nearest_the_target():
    study = study_of()
    study.add({"lr": 1e-3, "decay": 0.1, "width": 64}, 0.1)
    larger = study.add({"lr": 1e-3, "decay": 0.1, "width": 128}, 0.5)
    study.add({"lr": 1e-2, "decay": 0.1, "width": 64}, 0.0)
    assert study.best is larger and study.front == [larger]


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_a_grid_needs_no_new_run(direction):
    sign = 1 if direction == "minimize" else -1
    study = with_grid(study_of(direction=direction), lambda params: sign * ladders.loss(params))
    advice = study.recommend()
    assert advice.params["lr"] == pytest.approx(ladders.best_rate(TARGET), rel=0.2)
    assert advice.lower < sign * ladders.floor(TARGET) < advice.upper


def test_where_small_runs_mislead_it_says_so_and_copies_the_largest():
    rates = {64: 1e-2, 128: 3e-3, 256: 3e-2}
    study = with_grid(study_of(), lambda params: ladders.loss(params, rates.get))
    with pytest.warns(UserWarning, match="small runs mislead"):
        advice = study.recommend()
    assert advice.params["lr"] == pytest.approx(rates[256], rel=0.5)
    assert any("mislead" in notice for notice in study.notices())


@pytest.mark.parametrize(
    ("sizes", "said"), [(SIZES[:1], "Only width=64"), (SIZES[:2], "unchecked")]
)
def test_too_few_sizes_are_named(sizes, said):
    [notice] = with_grid(study_of(), sizes=sizes).notices()
    assert said in notice


def test_once_the_advice_is_trained_it_has_a_model(tmp_path):
    def saving(params):
        (lgp.current().directory / "model").write_text(str(params["width"]))
        return ladders.plain(params)

    study = with_grid(study_of(directory=tmp_path, keep_best=1))
    with pytest.raises(ValueError, match="not among the sizes that may be run"):
        study.confirm(saving)
    study.enqueue(study.recommend().params)
    study.optimize(saving, 4, progress=False)
    advice = study.recommend()
    assert (advice.trial.directory / "model").read_text() == str(TARGET)
    assert advice.median == pytest.approx(advice.trial.value, abs=0.02)
    assert [trial.params["width"] for trial in study.trials].count(TARGET) == 1


def test_a_listed_target_can_be_confirmed():
    study = with_grid(study_of(SPACE | {"width": lgp.Scale(SIZES, target=256)}))
    found = study.confirm(ladders.plain, top=2, seeds=2, progress=False)
    advice = study.recommend()
    assert advice.basis == "confirmation" and advice.params == found.params
    assert advice.params["width"] == 256


def test_a_reopened_or_pickled_study_goes_on_alike(tmp_path):
    study = study_of(directory=tmp_path, max_steps=ladders.STEPS)
    study.optimize(ladders.stepwise, 14, progress=False)
    for other in (lgp.Study.load(tmp_path), pickle.loads(pickle.dumps(study))):
        assert other.space == study.space and other.cost_used == pytest.approx(study.cost_used)
        assert other.suggest().params == study.suggest().params
        assert other.recommend().params == study.recommend().params


def test_two_sizes_keep_to_their_tie():
    space = SPACE | {"tokens": lgp.Scale([1, 2, 4], target=16)}
    study = study_of(space, constraints=["width == 64 * tokens"])
    study.optimize(ladders.plain, total_cost=0.6, progress=False)
    assert {(t.params["width"], t.params["tokens"]) for t in study.trials} == {
        (64, 1),
        (128, 2),
        (256, 4),
    }
    advice = study.recommend()
    assert (advice.params["width"], advice.params["tokens"]) == (TARGET, 16)
    assert ladders.loss(advice.params) < ladders.floor(TARGET) + 0.02


def test_a_size_that_always_fails_is_given_up():
    def too_large(params):
        if params["width"] == 256:
            raise MemoryError
        return ladders.plain(params)

    study = study_of()
    study.optimize(too_large, total_cost=0.5, progress=False)
    assert sum(trial.state == "failed" for trial in study.trials) <= 3
    assert ladders.loss(study.recommend().params) < ladders.floor(TARGET) + 0.05


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: study_of({"x": lgp.Float(0, 1)}).scaling(), "no sizes"),
        (lambda: study_of({"x": lgp.Float(0, 1)}).recommend(at={"x": 1}), "no sizes"),
        (lambda: study_of().recommend(), "no complete trial"),
        (lambda: study_of().recommend(at={"lr": 1}), "'lr' is not one"),
        (lambda: study_of().recommend(at={"width": -1}), "not a positive number"),
        (lambda: study_of().recommend(at=4096), "must be a dict"),
        (lambda: study_of({"width": SPACE["width"]}), "only sizes"),
        (lambda: study_of(SPACE | {"n": lgp.Scale([0, 1], target=2)}), "positive numbers"),
        (lambda: study_of(SPACE | {"n": lgp.Scale(4, target=8)}), "must be a list"),
        (lambda: study_of(repeats=True), "repeats"),
        (lambda: study_of(constraints=["latency < 1"]), "constraint on a metric"),
        (lambda: study_of(direction={"a": "minimize", "b": "maximize"}), "several objectives"),
    ],
)
def test_mistakes_are_named(call, said):
    with pytest.raises(ValueError, match=said):
        call()


@pytest.mark.parametrize("width", [lgp.Int(64, 1024, log=True), lgp.Ordinal([*SIZES, TARGET])])
def test_any_study_warns_of_a_prediction_far_outside_its_results(width):
    study = with_grid(study_of(SPACE | {"width": width}))
    with warnings.catch_warnings(action="error", category=UserWarning):
        study.predict([{"lr": 1e-3, "decay": 0.01, "width": 128}])
    with pytest.warns(UserWarning, match="width=1024 is far outside.*make it a Scale"):
        study.predict([{"lr": 1e-3, "decay": 0.01, "width": TARGET}])


def test_its_matrices_get_one_blas_thread_and_the_users_limit_comes_back(monkeypatch):
    def n_threads():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return {pool["num_threads"] for pool in pools}

    def whitener(covariance, real=dense_gp.whitener):
        if len(covariance) > 20:  # the model of all runs
            seen.update(n_threads())
            monkeypatch.undo()
        return real(covariance)

    study = ladders.with_grid(ladders.study_of())
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = n_threads()
        for call in (study.recommend, study.ask):
            seen = set()
            monkeypatch.setattr(dense_gp, "whitener", whitener)
            call()
            assert seen == {1} and n_threads() == before
