import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.numerics.precision import enable_x64
from lazygp_jax.space.encoding import Space

MIXED = Space(
    {
        "plain": lgp.Float(-3, 7),
        "log": lgp.Float(1e-5, 0.3, log=True),
        "stepped": lgp.Float(0.1, 0.75, step=0.1),
        "both": lgp.Float(0.5, 40, log=True, step=1.5),
        "int": lgp.Int(-4, 9, step=3),
        "log_int": lgp.Int(1, 1000, log=True),
        "ordered": lgp.Ordinal(["s", "m", "l"]),
        "listed": [16, 32, 64],
        "category": lgp.Categorical([None, True, 1, "1"]),
        "fixed": lgp.Float(2.5, 2.5),
    }
)
COORDINATES = st.lists(st.floats(-1, 4), min_size=10, max_size=10).map(np.array)


@given(COORDINATES)
def test_any_coordinates_decode_to_plain_allowed_values_that_round_trip(x):
    params = MIXED.decode(x)
    assert MIXED.accept(params) == params
    assert params["stepped"] in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    assert params["int"] in (-4, -1, 2, 5, 8)
    assert type(params["log_int"]) is int and type(params["plain"]) is float
    assert MIXED.decode(MIXED.encode([params])[0]) == pytest.approx(params)


@given(st.integers(0, 10**6))
def test_the_kernel_sees_the_rounded_point(seed):
    x = np.random.default_rng(seed).uniform(-0.2, 1.2, 10)
    with enable_x64(True):
        snapped = Domain(*map(np.array, zip(*MIXED.axes, strict=True))).snap(x)
    np.testing.assert_allclose(snapped, MIXED.encode([MIXED.decode(x)])[0], atol=1e-12)


@settings(max_examples=300)
@given(st.floats(1e-300, 1e300), st.floats(1e-300, 1e300), st.booleans(), st.floats(0, 1))
def test_rounding_never_leaves_the_bounds(a, b, log, u):
    low, high = sorted([a, b])
    assert low <= Space({"x": lgp.Float(low, high, log)}).decode(np.array([u]))["x"] <= high


def test_each_integer_gets_an_equal_share():
    space = Space({"n": lgp.Int(1, 4)})
    drawn = [space.from_unit(np.array([u]))["n"] for u in np.arange(0.005, 1, 0.01)]
    assert np.bincount(drawn).tolist() == [0, 25, 25, 25, 25]


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (lgp.Float(2, 1), "swap"),
        (lgp.Float(0, 1, log=True), "log"),
        (lgp.Float(0, float("inf")), "finite"),
        (lgp.Float(0, 1, step=0), "step"),
        (lgp.Int(0.5, 3), "whole"),
        (lgp.Categorical([]), "no choices"),
        (lgp.Categorical("abc"), "list"),
        (lgp.Categorical(["a", "a"]), "repeated"),
        (lgp.Categorical([print]), "name"),
        ((0, 1), "Float"),
    ],
)
def test_a_bad_parameter_is_named_with_its_cause(kind, cause):
    with pytest.raises(ValueError, match=f"'culprit'.*{cause}"):
        lgp.Study({"fine": lgp.Int(0, 1), "culprit": kind}, direction="minimize")


def test_gradients_follow_the_log_scale():
    space, params = (
        Space({"a": lgp.Float(1e-3, 10, log=True), "b": lgp.Float(0, 5)}),
        {"a": 0.2, "b": 1},
    )
    x, h = space.encode([params])[0], np.array([1e-6, 0])
    expected = (space.decode(x + h)["a"] ** 2 - space.decode(x - h)["a"] ** 2) / 2e-6
    np.testing.assert_allclose(space.encode_gradient(params, {"a": 0.4}), [expected, np.nan])
