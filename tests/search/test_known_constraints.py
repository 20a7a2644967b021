import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.expressions import parse
from lazygp_jax.space.feasible import Constraints

SHARE = lgp.Float(0, 1)
SPACE = {"heads": lgp.Int(1, 32), "width": lgp.Int(16, 1024), "a": SHARE, "b": SHARE}
LIMITS = ["width % heads == 0", "a + b <= 0.1"]


def test_no_trial_breaks_a_constraint_and_the_boundary_is_approached():
    def loss(p):
        shape = ((p["heads"] - 12) / 32) ** 2 + ((p["width"] - 500) / 1024) ** 2
        return (p["a"] - 0.5) ** 2 + (p["b"] - 0.48) ** 2 + 0.1 * shape

    study = lgp.Study(SPACE, direction="minimize", constraints=LIMITS, seed=0)
    study.optimize(loss, 50)
    for p in (trial.params for trial in study.trials):
        assert p["width"] % p["heads"] == 0
        assert p["a"] + p["b"] <= 0.1
    assert study.best.params["a"] + study.best.params["b"] > 0.099
    assert study.best.value < 2 * 0.44**2 + 2e-3


def test_constraints_that_no_point_meets_are_named():
    study = lgp.Study(SPACE, direction="minimize", constraints=["a + b > 3"], seed=0)
    with pytest.raises(ValueError, match=r"No point was found .*a \+ b > 3"):
        study.ask()


@pytest.mark.parametrize(
    "text",
    [
        "width % heads == 0",
        "width // heads < 40 or a > b",
        "not (act == 'relu' and a < 0.5)",
        "0.2 < a * b + rate ** 0.5 <= 0.6",
        "act != 'gelu' and -a + 1 > b / 2",
    ],
)
def test_many_points_at_once_are_judged_as_python_judges_each(text):
    kinds = SPACE | {"act": ["relu", "gelu", "tanh"], "rate": lgp.Float(1e-4, 1, log=True)}
    space = Space(kinds, [parse(text)])
    x = space.at(np.random.default_rng(0).random((400, len(space))))
    expected = [bool(eval(text, {}, space.decode(point))) for point in x]
    assert 0 < sum(expected) < len(x)
    assert Constraints(space).hold(x).tolist() == expected
