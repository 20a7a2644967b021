import math
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lazygp_jax.core import ranking

SMALL = st.integers(-2, 2)


@given(st.lists(st.tuples(SMALL | st.just(math.nan), st.booleans())), st.sampled_from([1, -1]))
def test_rows_and_trials_have_one_order(results, sign):
    trials = [
        SimpleNamespace(
            id=i,
            _result_number=i,
            value=None if math.isnan(loss) else sign * loss,
            feasible=feasible,
        )
        for i, (loss, feasible) in enumerate(results)
    ]
    outputs = np.array([[loss, -1 if feasible else 1] for loss, feasible in results], float)
    order = ranking.order_of_outputs(outputs.reshape(-1, 2)).tolist()
    assert order == [trial.id for trial in ranking.ranked(trials[::-1], sign)]
    feasible = [loss for loss, feasible in results if feasible and not math.isnan(loss)]
    best = ranking.best(trials, sign)
    assert (best and sign * best.value) == min(feasible, default=None)


@given(st.integers(1, 3).flatmap(lambda k: st.lists(st.tuples(*[SMALL] * k), min_size=1)))
def test_the_front_is_what_no_other_point_beats(points):
    def beats(a, b):
        return a != b and all(x <= y for x, y in zip(a, b, strict=True))

    front = {p for p in points if not any(beats(other, p) for other in points)}
    assert [points[row] for row in ranking.non_dominated(np.array(points, float))] == sorted(front)


@given(st.lists(st.tuples(SMALL, SMALL), max_size=40))
def test_ties_keep_their_order(points):
    rows = range(len(points))
    losses = np.reshape(points, (-1, 2))
    assert ranking.by_loss(losses[:, 0]).tolist() == sorted(rows, key=lambda i: points[i][0])
    assert ranking.by_objectives(losses).tolist() == sorted(rows, key=lambda i: points[i])


@given(st.lists(SMALL | st.just(math.inf)))
def test_a_new_best_beats_all_before_it(losses):
    expected = [loss < min(losses[:i], default=math.inf) for i, loss in enumerate(losses)]
    assert ranking.is_new_best(losses).tolist() == expected
