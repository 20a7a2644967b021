import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.bo import scaling


@settings(derandomize=True, max_examples=50)
@given(st.floats(-12, 12), st.floats(1.5, 200), st.floats(0.01, 0.99))
def test_the_squeeze_is_invertible_and_its_slope_matches_finite_differences(edge, height, share):
    found = scaling.Scale(*np.array([0, 10**edge / 3, 10**edge, 10 ** (edge + height)]))
    gaps = np.array([0, found.edge * share, 10 ** (edge + share * height), found.top])
    np.testing.assert_allclose(found.loss(found.gap(gaps)), gaps, rtol=1e-9)
    change = found.gap(gaps[1:] * (1 + 1e-5)) - found.gap(gaps[1:] * (1 - 1e-5))
    np.testing.assert_allclose(found.slope(gaps[1:]), change / (2e-5 * gaps[1:]), rtol=1e-5)


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        ([1, 0, math.nan, 1e9, 2, 1e4], (2, 1e9)),
        ([1e5, 1e6, 1, 0, 1e4, 3], (3, 1e6)),
        ([1, 10, 0, 100, 1e3, 1e4], None),
        ([1, 2, 3, 4, 5, 6, 1e-3, 1e-9, 0], None),
        ([0, 0, 0, 0], None),
    ],
    ids=["diverged", "half diverged", "wide but even", "converging", "constant"],
)
def test_only_a_leap_among_poor_results_is_a_cliff(gaps, expected):
    found = scaling.fit(np.array(gaps, float), 6)
    assert (found[2:] if found.edge < math.inf else None) == expected


def test_a_study_finds_the_best_point_beside_a_cliff_and_predicts_both_sides():
    def loss(p):
        return 1e9 if p["x"] > 0.7 else 0.1 + (p["x"] - 0.65) ** 2 + (p["y"] - 0.2) ** 2

    study = lgp.Study(dict.fromkeys("xy", lgp.Float(0, 1)), direction="minimize", seed=0)
    study.add({"x": 1, "y": 0.5}, 1e9)
    study.optimize(loss, 25, progress=False)
    assert study.best.value < 0.101
    safe, diverged = study.predict([study.best.params, {"x": 1, "y": 0.5}]).median
    assert safe == pytest.approx(study.best.value, abs=1e-3) and diverged > 1e6
