"""What a population does together gives what doing it one by one would, and keeps to the limits."""

import copy
import dataclasses
import math

import jax.numpy as jnp
import pytest

import lazygp_jax as lgp
from lazygp_jax.runners.population.stack import Stack
from lazygp_jax.search.acquisition.maximiser import Maximiser
from lazygp_jax.search.schedulers.scheduler import EarlyStopping
from lazygp_jax.search.search import WIDE, Search
from lazygp_jax.study.control.controller import Controller

STEPS = 10
SPACE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}


def init(key, params):
    return jnp.float32(0)


def loss(params, count):
    return 5 * (params["x"] - 0.3) ** 2 + (params["y"] - 0.8) ** 2 + (1 + params["y"]) / count


def step(count, params):
    return count + 1, loss(params, count + 1)


JOB = lgp.Trainable(init, step)


def new(space=SPACE, **more):
    return lgp.Study(space, direction="minimize", **{"max_steps": STEPS, "seed": 0} | more)


def calls_of(monkeypatch, owner, name, log=None):
    log = [] if log is None else log
    real = getattr(owner, name)

    def noted(*arguments):
        log.append(name)
        return real(*arguments)

    monkeypatch.setattr(owner, name, noted)
    return log


@pytest.mark.parametrize("rule", ["model", "halving", "median"])
@pytest.mark.parametrize("resumable", [False, True])
def test_runs_are_judged_together_as_they_are_alone(monkeypatch, rule, resumable):
    judge_all = EarlyStopping.judge_all
    kinds = set()

    def compared(self, history, ids, outlook):
        together = judge_all(self, history, ids, outlook)
        for trial_id, verdict in zip(ids, together, strict=True):
            [alone] = judge_all(self, history, [trial_id], outlook)
            assert type(alone) is type(verdict)
            assert getattr(verdict, "forecast", ()) == pytest.approx(getattr(alone, "forecast", ()))
        kinds.add(len(set(map(type, together))))
        return together

    monkeypatch.setattr(EarlyStopping, "judge_all", compared)
    new(strategy="random", stopping=rule, resumable=resumable).optimize(
        JOB, 40, n_parallel=8, progress=False
    )
    assert 2 in kinds  # some went on, and others did not


def test_a_wide_populations_new_runs_share_calls_to_the_model(monkeypatch):
    log = calls_of(monkeypatch, Maximiser, "_climbed")
    study = new()
    study.optimize(JOB, 2 * WIDE - 1, n_parallel=WIDE, progress=False)
    chosen = [tuple(t.params.values()) for t in study.trials if t.origin == "model"]
    assert len(set(chosen)) == len(chosen) > 10 * len(log)
    assert study.best.origin == "model"
    assert study.best.value < loss({"x": 0.3, "y": 0.75}, STEPS) + 0.001


def test_a_narrow_population_gets_the_points_that_ask_would_give():
    study = new(stopping="none")
    study.optimize(JOB, 8, n_parallel=8, progress=False)
    asked = copy.deepcopy(study)
    study.optimize(JOB, 8, n_parallel=8, progress=False)
    assert [t.params for t in study.trials[8:]] == [asked.ask().params for _ in range(8)]


def test_while_runs_are_stopped_their_successors_are_chosen_during_a_step(monkeypatch):
    log = calls_of(monkeypatch, Search, "propose_batch")
    calls_of(monkeypatch, Controller, "report_all", log)
    calls_of(monkeypatch, Stack, "advance", log)
    new(strategy="random").optimize(JOB, 96, n_parallel=16, progress=False)
    assert "advance propose_batch report_all advance" in " ".join(log)


@pytest.mark.parametrize("width", [4, WIDE])
@pytest.mark.parametrize(("constraints", "n_points"), [([], 25), (["x <= y"], 15)])
def test_a_batch_repeats_no_point_and_breaks_no_constraint(constraints, n_points, width):
    study = new(dict.fromkeys(SPACE, lgp.Float(0, 1, step=0.25)), constraints=constraints)
    study.optimize(JOB, 8, n_parallel=4, progress=False)
    study.optimize(JOB, 40, n_parallel=width, progress=False)
    points = [(t.params["x"], t.params["y"]) for t in study.trials]
    assert len(set(points)) == len(points) == n_points
    assert not constraints or all(x <= y for x, y in points)


def test_a_point_that_is_enqueued_goes_before_those_chosen_ahead():
    study = new(strategy="random")
    ids = []

    def enqueue(study, trial):
        if len(study._controller._reserve) and not ids:
            ids.append(len(study.trials))
            study.enqueue({"x": 0.5, "y": 0.5})

    study.optimize(JOB, 40, n_parallel=8, callbacks=enqueue, progress=False)
    assert study.trials[ids[0]].params == {"x": 0.5, "y": 0.5}


def test_while_stops_are_rare_a_step_starts_before_the_last_is_judged(monkeypatch):
    class PauseOne:
        def __call__(self, curve, history):
            return curve.steps[-1] == 4 and curve.params["x"] == 0.5

        def choose(self, history, outlook):
            return None

    log = calls_of(monkeypatch, Stack, "advance")
    calls_of(monkeypatch, Controller, "report_all", log)
    study = new(strategy="random", stopping=PauseOne(), resumable=True)
    study.enqueue({"x": 0.5, "y": 0.5})
    study.optimize(JOB, 10, n_parallel=8, progress=False)
    assert log[:4] == ["advance", "advance", "report_all", "advance"]
    assert [JOB.load(study, t) for t in study.trials] == [4] + [STEPS] * 9
    for trial in study.trials:
        expected = [loss(trial.params, count) for count in range(1, trial.step + 1)]
        assert [value for _, value in trial.curve] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("stopping", ["none", "model", "halving"])
def test_places_stay_full_until_the_last_runs_length(monkeypatch, stopping):
    budget = 605
    rounds = calls_of(monkeypatch, Stack, "advance")
    study = new(strategy="random", stopping=stopping)
    study.optimize(JOB, total_steps=budget, n_parallel=8, progress=False)
    assert 0 <= study.steps_used - budget < (STEPS if stopping == "none" else 3 * STEPS)
    assert len(rounds) <= math.ceil(study.steps_used / 8) + STEPS


@dataclasses.dataclass
class Sized:
    widths: set = dataclasses.field(default_factory=set)

    def init(self, key, params):
        self.widths.add(params["width"])
        return jnp.zeros(params["width"])

    def step(self, counts, params):
        return counts + 1, loss(params, counts[0] + 1) + 1 / len(counts)


@pytest.mark.parametrize("strategy", ["random", "gp"])
def test_sizes_are_static_and_total_cost_is_kept(strategy):
    sized = Sized()
    job = lgp.Trainable(sized.init, sized.step, cost=lambda params: params["width"] ** 2)
    study = new(SPACE | {"width": lgp.Scale([2, 4, 8], target=32)}, strategy=strategy)
    study.optimize(job, total_cost=4000, n_parallel=4, progress=False)
    assert sized.widths == {2, 4, 8}
    assert [t.cost for t in study.trials] == [t.step * t.params["width"] ** 2 for t in study.trials]
    assert 3000 < study.cost_used <= 4200
    assert study.recommend().params["width"] == 32


def test_total_time_counts_each_runs_seconds():
    sized = Sized()
    study = new(SPACE | {"width": lgp.Scale([2, 4], target=32)}, strategy="random")
    study.optimize(
        lgp.Trainable(sized.init, sized.step), total_time=1, n_parallel=2, progress=False
    )
    assert sum(trial.run_time for trial in study.trials) >= 1
    before_the_last = [t for t in study.trials if t.finished_at < study.trials[-1].created_at]
    assert sum(trial.run_time for trial in before_the_last) < 1


def test_total_cost_needs_a_cost_and_a_bad_one_is_named():
    study = new(strategy="random")
    with pytest.raises(ValueError, match="cost=lambda"):
        study.optimize(JOB, total_cost=10)
    assert not study.trials
    study.optimize(lgp.Trainable(init, step, cost=lambda params: None), 1, progress=False)
    assert "a positive number" in study.trials[0].reason
