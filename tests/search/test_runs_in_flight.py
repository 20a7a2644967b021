"""Early stopping with several workers, on noisy curves, and with runs that differ in cost."""

import math

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.models import trends
from lazygp_jax.search import costs

STEPS = 20
LINE = {"x": lgp.Float(0, 1)}
SQUARE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}


def new(space=LINE, **more):
    usual = {"direction": "minimize", "max_steps": STEPS, "seed": 0, "strategy": "random"}
    return lgp.Study(space, **usual | more)


def loss(params, step):
    return 2 * params["x"] + 1 / step


def in_turn(study, trials, curve=loss, steps=range(1, STEPS + 1)):
    """Each takes a step in turn. Nothing replaces a run that is stopped."""
    for step in steps:
        trials = [t for t in trials if not study.report(t, step, curve(t.params, step))]
    return trials


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("workers", [4, 16])
@pytest.mark.parametrize("seed", range(3))
def test_a_first_wave_loses_its_poor_runs_and_keeps_its_best(seed, workers, unit, direction):
    study = new(seed=seed, direction=direction)
    wave = study.ask(workers)
    sign = 1 if direction == "minimize" else -1
    left = in_turn(study, wave, lambda params, step: sign * unit * loss(params, step))
    assert min(wave, key=lambda trial: trial.params["x"]) in left
    assert study.steps_used < 0.7 * workers * STEPS
    assert all("another run was ahead" in t.reason for t in study.trials if t.state == "stopped")


@pytest.mark.parametrize("workers", [2, 5])
def test_ever_better_newcomers_do_not_keep_every_run_from_finishing(workers):
    study = new()
    running = dict.fromkeys(study.ask(workers), 0)
    for _ in range(3 * STEPS):
        for trial in list(running):
            step = running[trial] = running[trial] + 1
            has_ended = study.report(trial, step, 1 / step - trial.id)
            if step == STEPS:
                study.tell(trial)
            if has_ended or step == STEPS:
                del running[trial]
                running[study.ask()] = 0
    assert any(trial.state == "complete" for trial in study.trials)


def test_a_run_that_has_gone_silent_holds_back_no_later_run():
    study = new()
    in_turn(study, [study.ask()], lambda params, step: -1e3 + 1 / step, range(1, STEPS))
    for trial in (study.ask() for _ in range(3)):
        if in_turn(study, [trial]):
            study.tell(trial)
    assert study.trials[2].state == "complete"


def test_a_good_run_in_flight_raises_the_bar_above_the_best_result():
    def ends(xs):
        study = new()
        for x in (0.9, *xs):
            study.enqueue({"x": x})
        study.tell(*in_turn(study, [study.ask()]))
        return [trial.params["x"] for trial in in_turn(study, study.ask(len(xs)))]

    assert ends([0.6]) == [0.6]
    assert ends([0.6, 0.1]) == [0.1]


def test_runs_in_flight_are_compared_only_at_one_size():
    study = new(LINE | {"width": lgp.Scale([8, 16, 32], target=64)})
    for width in (8, 16, 32):
        study.enqueue({"x": 0.5, "width": width})
    left = in_turn(study, study.ask(3), lambda params, step: 100 / params["width"] + 1 / step)
    assert len(left) == 3


@pytest.mark.parametrize(("n_trials", "stops_early"), [(20, False), (80, True)])
def test_a_small_budget_of_trials_is_not_spent_before_a_run_is_complete(n_trials, stops_early):
    import jax.numpy as jnp

    job = lgp.Trainable(lambda key, p: jnp.float32(0), lambda n, p: (n + 1, loss(p, n + 1)))
    study = new()
    study.optimize(job, n_trials, n_parallel=8, progress=False)
    assert any(trial.state == "stopped" for trial in study.trials[:8]) == stops_early


def test_the_search_learns_from_the_runs_in_flight():
    def bowl(params, step):
        return 10 * (params["x"] - 0.8) ** 2 + 1 / step

    study = new(strategy="gp", stopping="none")
    for x in (0.0, 0.1, 0.2, 0.3, 0.4):
        study.enqueue({"x": x})
        study.tell(*in_turn(study, [study.ask()], bowl))
    for x in (0.55, 0.7, 0.9, 1.0):
        study.enqueue({"x": x})
    in_turn(study, study.ask(4), bowl, range(1, 11))
    assert study.ask().params["x"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("extreme", [1e30, 1e150, 1e308])
@pytest.mark.parametrize("resumable", [False, True])
def test_a_hopeless_run_is_ended_however_extreme_the_earlier_results(extreme, resumable):
    study = new(resumable=resumable)
    for value in (extreme, 1.0, -extreme):
        trial = study.ask()
        for step in range(1, STEPS):
            study.report(trial, step, 1 / step)
        study.tell(trial, value)
    with np.errstate(over="ignore"):
        assert not in_turn(study, study.ask(1), lambda params, step: extreme)


def test_a_stand_in_goes_on_along_a_line_in_log_steps():
    whole = 3 - 0.5 * np.log(np.arange(1, STEPS + 1))
    so_far = trends.read(range(1, 8), [whole[:7]], length=STEPS, shape=(1, STEPS), keeps_best=False)
    np.testing.assert_allclose(trends.carried_on(so_far.at(0), 6).level[0], whole)


def test_noise_that_one_run_has_shown_stops_few_equal_runs_in_their_first_steps():
    rng = np.random.default_rng(0)
    n_stopped = 0
    for seed in range(40):
        study = new(seed=seed)
        study.tell(*in_turn(study, [study.ask()], lambda params, step: rng.normal()))
        for _ in range(4):
            trial = study.ask()
            if in_turn(study, [trial], lambda params, step: rng.normal(), range(1, 4)):
                study.tell(trial, state="stopped")
            else:
                n_stopped += 1
    assert n_stopped < 0.25 * 160


@pytest.mark.parametrize("by", ["cost", "length"])
@pytest.mark.parametrize("slope", [-2.0, 0.0, 2.0])
def test_the_slopes_of_the_log_cost_are_learned(by, slope):
    study = new(SQUARE | {"act": ["a", "b"]}, stopping="none", max_steps=10_000)
    for trial in study.ask(20):
        full = round(500 * math.exp(slope * trial.params["y"]))
        more = {"cost": full} if by == "cost" else {"total": full}
        study.report(trial, 10_000 if by == "cost" else full, 1.0, **more)
        study.tell(trial)
    found = costs.log_slopes(study._store.record.history)
    if slope:
        np.testing.assert_allclose(found, [0, slope, 0], atol=0.25)
    else:
        assert found is None


@pytest.mark.parametrize("dear", [0, 1])
def test_of_equally_good_params_the_search_prefers_the_cheap_ones(dear):
    def job(params):
        yield lgp.Step((params["x"] - 0.3) ** 2, cost=100 ** (1 - abs(params["y"] - dear)))

    def spent(**more):
        study = new(SQUARE, strategy="gp", max_steps=1, escape=False, **more)
        study.optimize(job, 20, progress=False)
        assert study.best.value < 1e-3
        return sum(trial.cost for trial in study.trials[4:])

    assert spent() < 0.5 * spent(without="cost")
