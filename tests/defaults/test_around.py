"""An `Around` has no hard range but its limits."""

import math

import pytest

import lazygp_jax as lgp


def new(kind, **settings):
    return lgp.Study({"x": kind}, **{"direction": "minimize", "seed": 0} | settings)


def bowl(params):
    return math.log10(params["x"]) ** 2


def values(study):
    return [trial.params["x"] for trial in study.trials]


@pytest.mark.parametrize("value, factor", [(300, 10), (1 / 300, 10), (300, 2)])
def test_the_search_follows_the_results_out_of_the_range(value, factor):
    study = new(lgp.Around(value, factor))
    study.optimize(bowl, 30, progress=False)
    assert 0.5 < study.recommend().params["x"] < 2
    assert study.pressed_bounds() == {}


def test_a_right_belief_keeps_its_range():
    study = new(lgp.Around(1.5))
    study.optimize(bowl, 12, progress=False)
    assert study.space["x"] == lgp.Around(1.5)


@pytest.mark.parametrize("beyond", [math.nan, 7.0])
def test_with_only_failures_or_ties_it_looks_further_both_ways(beyond):
    study = new(lgp.Around(300), strategy="random")
    study.optimize(lambda params: bowl(params) if params["x"] < 10 else beyond, 20, progress=False)
    assert study.best.params["x"] < 10 and max(values(study)) > 3000


@pytest.mark.parametrize("seed", range(5))
def test_while_all_fail_it_tries_far_from_the_failures(seed):
    study = new(lgp.Around(300), seed=seed)
    while not study.best_so_far:
        trial = study.ask()
        study.tell(trial, 0.0 if trial.params["x"] < 5 else math.nan)
    assert len(study.trials) <= 8


def test_runs_that_all_explode_and_a_noisy_plateau_widen_it():
    exploded = new(lgp.Around(300), strategy="random")
    for trial in exploded.ask(4):
        exploded.report(trial, 1, 1e9 * trial.params["x"])
        exploded.tell(trial, state="stopped")
    plateau = new(lgp.Around(300), strategy="random")
    results = [(100, 0.971), (31, 0.972), (300, 0.98), (1000, 50)]
    plateau.add_all([{"params": {"x": x}, "value": loss} for x, loss in results])
    for study in (exploded, plateau):
        study.ask()
        assert study.space["x"].low == 3


@pytest.mark.parametrize("stopped_loss, is_widened", [(1.5, True), (1.6, False)])
def test_a_tie_widens_it_only_if_the_stopped_runs_were_level_too(stopped_loss, is_widened):
    study = new(lgp.Around(300), strategy="random", max_steps=4, stopping="none")
    for x in (290, 300, 310):
        study.enqueue({"x": x})
        trial = study.ask()
        for step in range(1, 5):
            study.report(trial, step, 1 + 1 / step)
        study.tell(trial)
    for trial in study.ask(9):
        study.report(trial, 2, stopped_loss)
        study.tell(trial, state="stopped")
    study.ask()
    assert (study.space["x"] != lgp.Around(300)) == is_widened


@pytest.mark.parametrize("resumable", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_runs_that_lose_to_others_of_the_first_wave_do_not_widen_it(seed, resumable):
    study = new(lgp.Around(1.5), strategy="random", max_steps=20, seed=seed, resumable=resumable)
    wave = study.ask(16)
    for step in range(1, 15):
        wave = [t for t in wave if not study.report(t, step, bowl(t.params) + 1 / step)]
    assert 0 < len(wave) < 8
    study.ask(8)
    assert study.space["x"] == lgp.Around(1.5)


@pytest.mark.parametrize("value, side, limit", [(300, "low", 7), (0.001, "high", 0.07)])
def test_a_limit_is_reached_and_named_and_never_crossed(value, side, limit):
    limits = (limit, None) if side == "low" else (0, limit)
    study = new(lgp.Around(value, limits=limits))
    study.optimize(bowl, 14, progress=False)
    assert (min if side == "low" else max)(values(study)) == limit
    assert study.pressed_bounds() == {"x": side} and "move that limit" in study.notices()[0]
    with pytest.raises(ValueError, match="outside its limits"):
        study.enqueue({"x": 1.0})


def test_any_value_within_the_limits_may_be_enqueued_and_recommended():
    study = new(lgp.Around(1e6), strategy="random")
    study.enqueue({"x": 1.0})
    study.optimize(bowl, 5, progress=False)
    assert study.recommend().params == {"x": 1.0} and study.space["x"].low < 1


def test_a_wider_range_is_stored_and_outlasts_the_script_being_run_again(tmp_path):
    def opened(folder, **more):
        return new(lgp.Around(300, **more), strategy="random", directory=tmp_path / folder)

    whole = opened("whole")
    whole.optimize(bowl, 16, progress=False)
    for _ in range(4):
        opened("parts").optimize(bowl, 4, progress=False)
    loaded = lgp.Study.load(tmp_path / "parts")
    assert values(loaded) == values(whole) and loaded.space["x"].low < 30
    assert loaded.snapshot(at=1).settings.space["x"].low == 30
    assert opened("parts", limits=(20, None)).space["x"].low == 20


def test_an_unfinished_edit_of_the_settings_is_not_overwritten(tmp_path):
    study = new(lgp.Around(300), strategy="random", directory=tmp_path)
    study.add_all([{"params": {"x": x}, "value": x} for x in (31, 100, 300, 1000)])
    path = tmp_path / "settings.yaml"
    broken = path.read_text() + "space: ["
    path.write_text(broken)
    with pytest.warns(UserWarning):
        study.ask()
    assert path.read_text() == broken


def test_a_front_and_each_size_widen_it_too():
    both = new(lgp.Around(1), direction={"a": "minimize", "b": "maximize"}, strategy="random")
    both.optimize(lambda params: {"a": params["x"], "b": params["x"]}, 20, progress=False)
    assert both.space["x"].low < 0.1 and both.space["x"].high > 10
    space = {"x": lgp.Around(1), "n": lgp.Scale([1, 2], target=4)}
    sized = lgp.Study(space, direction="minimize", strategy="random", seed=0)
    results = [(1, 1, 0.0), (2, 1, 0.1), (1, 2, 6.0), (9, 2, 5.0)]
    sized.add_all([{"params": {"x": x, "n": n}, "value": loss} for x, n, loss in results])
    sized.ask()
    assert (sized.space["x"].low, sized.space["x"].high) == (0.1, 100)
