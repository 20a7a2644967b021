import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.core.history import History
from lazygp_jax.search import fronts
from lazygp_jax.search.proposers import trust_region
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


@pytest.mark.parametrize(("objectives", "thin_from"), [(1, None), (1, 128), (2, None)])
def test_the_subset_is_bounded_holds_the_best_and_ignores_its_cache(objectives, thin_from):
    history, rng = History(Space(CUBE), objectives), np.random.default_rng(0)
    kept = subset.Subset(thin_from=thin_from, with_slopes=False)
    for count in (100, 700, 333, 1, 5000):
        grow(history, count, rng)
        rows, _ = kept.rows(history)
        assert len(rows) == len(set(rows)) <= subset.MOST_ROWS
        assert rows[-1] == len(history) - 1
    fresh = subset.Subset(thin_from=thin_from, with_slopes=False)
    np.testing.assert_array_equal(fresh.rows(history)[0], rows)
    front = fronts.non_dominated(np.nan_to_num(history.observations().outputs, nan=9))
    assert np.isin(front, rows).mean() > 0.6


def test_a_frame_is_undone_by_its_inverse_and_leaves_choices_alone():
    space = Space(CUBE | {"act": ["a", "b", "c"], "layers": lgp.Int(1, 9)})
    history, rng = History(space), np.random.default_rng(0)
    for u in rng.random((trust_region.FIRST, 6)):
        history.observe(space.from_unit(u), float(np.sum((u - 0.3) ** 2)), {})
    region, (x, loss, *_) = trust_region.Descents().region(history), history.observations()
    y = region.frame.encode(x)
    np.testing.assert_allclose(region.frame.decode(y), x, atol=1e-12)
    np.testing.assert_array_equal(y[:, 4:], x[:, 4:])
    assert (np.abs(y[loss.argmin(), :4] - 0.5) < 0.5).all()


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
