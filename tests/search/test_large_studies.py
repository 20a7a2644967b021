import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.core import ranking
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.search.proposers import sharing, trust_region
from lazygp_jax.search.surrogates import subset
from lazygp_jax.space.encoding import Space

CUBE = {f"x{i}": lgp.Float(0, 1) for i in range(4)}
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def valley(params):
    return float(np.logspace(0, 4, 4) @ (TURN @ (np.array([*params.values()]) - 0.4)) ** 2)


def grow(history, count, rng):
    for x in rng.random((count, 4)):
        losses = [x[0] + x[1], 1 - x[0] + x[2]][: history.n_objectives]
        history.observe(history.space.decode(x), [np.nan] if x[3] > 0.95 else losses, {})


@pytest.mark.parametrize("objectives", [1, 2])
def test_the_subset_is_bounded_holds_the_best_and_ignores_its_cache(objectives):
    history, rng = History(Space(CUBE), objectives), np.random.default_rng(0)
    kept = subset.Subset(with_slopes=False)
    for count in (100, 700, 333, 1, 5000):
        grow(history, count, rng)
        rows, _ = kept.rows(history)
        assert len(rows) == len(set(rows)) <= subset.MOST_ROWS
        assert rows[-1] == len(history) - 1
    history.folded.clear()
    np.testing.assert_array_equal(kept.rows(history)[0], rows)
    front = ranking.non_dominated(np.nan_to_num(history.observations().outputs, nan=9))
    assert np.isin(front, rows).mean() > 0.6


def test_a_regions_draws_are_round_in_its_frame_and_keep_good_choices():
    space = Space(CUBE | {"layers": lgp.Int(1, 9), "act": ["a", "b", "c"]})
    history, rng = History(space), np.random.default_rng(0)
    for u in rng.random((trust_region.FIRST, 6)):
        history.observe(space.from_unit(u), float((u[0] - u[1]) ** 2 + (u[5] > 1 / 3)), {})
    region = trust_region.region_of(history)
    x = region.draw(space, rng, 20_000)
    y = region.frame(space).encode(x)
    np.testing.assert_allclose(np.cov(y[:, :5].T), np.eye(5) / 25, atol=2e-3)
    np.testing.assert_array_equal(y[:, 5], x[:, 5])
    assert np.corrcoef(x[:, 0], x[:, 1])[0, 1] > 0.05
    assert 0.7 < np.mean([space.decode(point)["act"] == "a" for point in x[:500]]) < 0.95


def test_a_region_that_stands_still_restarts_whatever_its_cache():
    history, rng = History(Space(CUBE)), np.random.default_rng(0)
    sizes = []
    for i, x in enumerate(rng.random((280, 4))):
        history.observe(history.space.decode(x), 1 + x[0] if i else 0.0, {})
        sizes += [len(history)] * (
            trust_region.region_of(history) is None and i >= trust_region.FIRST
        )
    assert sizes == list(range(224, 240))
    kept = trust_region.region_of(history)
    history.folded.clear()
    region = trust_region.region_of(history)
    assert region is not kept
    assert region.rows.min() >= 224
    np.testing.assert_array_equal(region.covariance, kept.covariance)


def test_a_region_is_ranked_by_the_goal_and_so_ends_on_a_constraints_edge():
    study = lgp.Study(CUBE, direction={"loss": "minimize"}, constraints=["cost <= 1"], seed=0)

    def job(params):
        x = np.array([*params.values()])
        return {"loss": float(np.sum((x - 0.5) ** 2)), "cost": float(x.sum())}

    for x in np.random.default_rng(0).random((trust_region.FIRST, 4)).tolist():
        study.add(params := dict(zip(CUBE, x, strict=True)), job(params))
    study.optimize(job, 100, progress=False)
    local = [t for t in study.trials if t.proposer == "trust_region" and t.feasible]
    assert min(trial.metrics["loss"] for trial in local) == pytest.approx(0.25, abs=0.01)
    assert study.best.metrics["loss"] == pytest.approx(0.25, abs=0.01)


def take_turns(history, count, loss_of):
    """Each side's result is `loss_of(is_local, the best so far)`. Gives whose turns they were."""
    rng = np.random.default_rng(len(history))
    turns = []
    for _ in range(count):
        is_local = trust_region.has_the_turn(history)
        n = len(history)
        params = history.space.decode(rng.random(4))
        history.start(n, params)
        history.curves[n].proposer = "trust_region" if is_local else "whole_space"
        history.end(n, params, State.COMPLETE, [loss_of(is_local, history.best_loss)])
        turns.append(is_local)
    return turns


def long_history():
    history = History(Space(CUBE))
    grow(history, trust_region.FIRST, np.random.default_rng(0))
    return history


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("local_gain", "global_gain", "share"),
    [(0, 1, 1 / 4), (1, 0, 15 / 16), (1, 1, 1 / 2), (2, 1, 2 / 3), (0, 0, 15 / 16)],
)
def test_each_side_has_trials_by_what_it_gains(local_gain, global_gain, share, unit):
    def loss_of(is_local, best):
        return best - unit * (local_gain if is_local else global_gain)

    assert np.mean(take_turns(long_history(), 80, loss_of)[16:]) == pytest.approx(share, abs=0.04)


def test_the_whole_space_wins_its_trials_back_until_it_is_no_longer_affordable():
    history = long_history()
    assert np.mean(take_turns(history, 60, lambda is_local, best: best - is_local)[-32:]) > 0.9
    turns = take_turns(history, 1000, lambda is_local, best: best - (not is_local))
    assert np.mean(turns[50:150]) < 0.3
    assert all(turns[subset.MOST_ROWS - trust_region.FIRST - 60 :])


def test_gains_that_fail_or_break_a_constraint_earn_no_trials():
    history = History(Space(CUBE), n_constraints=1)
    for n, x in enumerate(np.random.default_rng(0).random((200, 4))):
        is_local = n % 2 == 0
        history.start(n, history.space.decode(x))
        history.curves[n].proposer = "trust_region" if is_local else "whole_space"
        state = State.FAILED if n % 10 == 0 else State.COMPLETE
        loss, margin = (-100.0 * n, 1.0) if is_local else (-n, -1.0)
        history.end(n, history.pending[n], state, [loss], [margin])
    assert sharing.local_share(history, 0) == 1 / 4


@pytest.mark.parametrize("spread", [1e-4, 1e-2, 1e-1])
def test_the_first_region_is_where_the_best_results_are_and_about_as_wide(spread):
    history, rng = History(Space(CUBE)), np.random.default_rng(0)
    near = 0.4 + spread * rng.normal(size=(trust_region.FIRST // 2, 4))
    for x in np.vstack([rng.random((trust_region.FIRST // 2, 4)), near.clip(0, 1)]):
        history.observe(history.space.decode(x), float(np.sum((x - 0.4) ** 2)), {})
    x = trust_region.region_of(history).draw(history.space, rng, 2000)
    assert np.abs(x.mean(axis=0) - 0.4).max() < spread
    assert spread / 3 < x.std(axis=0).mean() < spread


def test_an_escape_changes_a_few_parameters_of_the_best_trial_only_while_that_stands():
    study = lgp.Study(CUBE, direction="minimize", seed=0)
    study.optimize(lambda p: sum(abs(v - 0.5) for v in p.values()), 30, progress=False)
    escapes = [trial for trial in study.trials if trial.proposer == "escape"]
    changed = [sum(v != 0.5 for v in trial.params.values()) for trial in escapes]
    assert len(escapes) >= 10 and min(changed) == 1 and np.mean(changed) < 2.5
    falling = lgp.Study(CUBE, direction="minimize", seed=0)
    for i in range(20):
        falling.tell(falling.ask(), -i)
    assert "escape" not in {trial.proposer for trial in falling.trials}


def test_a_long_search_converges_in_a_turned_valley_and_goes_on_alike_when_reopened(tmp_path):
    study = lgp.Study(CUBE, direction="minimize", seed=0, directory=tmp_path)
    for x in np.random.default_rng(0).random((trust_region.FIRST, 4)).tolist():
        params = dict(zip(CUBE, x, strict=True))
        study.add(params, valley(params))
    start = study.best.value
    study.optimize(valley, 150, progress=False)
    assert study.best.value < 1e-3 * start
    history = study._store.record.history.replica()
    again = lgp.Study.load(tmp_path)
    expected = study._search.propose(history, len(history), 1)[0].params
    assert again.ask().params == expected


def test_a_study_beyond_the_exact_limit_still_suggests_and_predicts(monkeypatch):
    monkeypatch.setattr(subset, "MOST_ROWS", 128)
    monkeypatch.setattr("lazygp_jax.search.surrogates.surrogate.MODEL_LIMIT", 200)
    study = lgp.Study(CUBE, direction="minimize", seed=0, escape=False)
    for x in np.random.default_rng(0).random((1500, 4)):
        study.add(dict(zip(CUBE, x.tolist(), strict=True)), float(np.sum((x - 0.3) ** 2)))
    before = study.best.value
    study.optimize(lambda p: sum((v - 0.3) ** 2 for v in p.values()), 5)
    assert study.best.value < before
    assert study.predict([dict.fromkeys(CUBE, 0.6)]).median[0] == pytest.approx(0.36, rel=0.1)
