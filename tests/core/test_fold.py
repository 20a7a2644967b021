import pickle

from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.search import curve_table
from lazygp_jax.space.encoding import Space

LINE = {"x": lgp.Float(0, 1)}


def grow(history, losses):
    for loss in losses:
        history.observe({"x": 0.5}, float(loss), {})


@given(st.lists(st.lists(st.integers(0, 9), max_size=5)), st.integers(1, 3))
def test_a_fold_reads_each_result_once_for_a_history_and_its_replica(batches, stride):
    read = []

    def update(total, history, new, factor):
        read.extend(new)
        return total + factor * sum(history.results[row].loss for row in new)

    total = Fold(lambda history, factor: 0, update, stride)
    history, replica, losses = History(Space(LINE)), None, []
    for turn, batch in enumerate(batches):
        grow(history, batch)
        losses += batch
        replica = history.replica(replica)
        whole = len(losses) // stride * stride
        assert total([history, replica][turn % 2], 2) == 2 * sum(losses[:whole])
        assert read == list(range(whole))


def test_a_fold_starts_again_with_other_premises_and_is_not_pickled():
    count = Fold(lambda history, start: start, lambda n, history, new, start: n + len(new))
    history = History(Space(LINE))
    grow(history, [1, 2, 3])
    behind = history.replica()
    grow(history, [4])
    assert [count(history, 0), count(history, 10), count(behind, 10)] == [4, 14, 13]
    assert count(pickle.loads(pickle.dumps(history)), 0) == 4


def test_a_study_holds_one_table_of_its_curves():
    study = lgp.Study(LINE, direction="minimize", seed=0, max_steps=9)
    study.optimize(lambda p: (p["x"] + 1 / step for step in range(1, 10)), 12, progress=False)
    study.forecast(next(trial for trial in study.trials if trial.state == "stopped"))
    with study._controller.modelling() as (_, replica):
        assert curve_table.of_history(replica, 9) is curve_table.of_history(replica.original, 9)
