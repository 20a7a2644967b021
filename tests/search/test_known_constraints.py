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


def chain(count):
    return [f"w{i} <= w{i + 1}" for i in range(count - 1)]


def widths(count, kind):
    return {f"w{i}": kind for i in range(count)}


def total(count):
    return " + ".join(f"w{i}" for i in range(count))


@pytest.mark.parametrize(
    ("space", "constraints"),
    [
        (widths(10, lgp.Int(8, 512)), chain(10)),
        (widths(16, lgp.Float(1e-5, 1, log=True)), [" < ".join(widths(16, None))]),
        (widths(12, [16, 32, 64, 128, 256, 512]), chain(12)),
        (widths(15, lgp.Float(0, 1)), [f"{total(15)} <= 1"]),
        (widths(10, lgp.Int(0, 100)), [f"{total(10)} == 100"]),
        (widths(5, lgp.Float(0, 1)), [f"{total(5)} == 1"]),
        (widths(8, lgp.Int(16, 1024)), [f"w{i} % 16 == 0" for i in range(8)] + chain(8)),
    ],
)
def test_a_tiny_region_is_found_and_covered(space, constraints):
    study = lgp.Study(
        space, direction="minimize", constraints=constraints, strategy="random", seed=0
    )
    points = [trial.params for trial in study.ask(12)]
    assert all(map(study.space.allows, points))
    x = study.space.encode(points)
    assert len(np.unique(x, axis=0)) == 12 and np.median(x.std(axis=0)) > 0.03


@pytest.mark.parametrize(
    ("kind", "constraints"),
    [(lgp.Int(0, 500), chain(10)), (lgp.Float(0, 500), [f"{total(10)} == 1350"])],
)
def test_a_tiny_region_is_searched(kind, constraints):
    def best(**settings):
        study = lgp.Study(
            widths(10, kind), direction="minimize", constraints=constraints, seed=0, **settings
        )
        study.optimize(
            lambda p: sum((p[f"w{i}"] - 30 * i) ** 2 for i in range(10)), 50, progress=False
        )
        assert len(study.trials) == 50 and all(trial.feasible for trial in study.trials)
        return study.best.value

    assert best() < 0.3 * best(strategy="random")


def test_an_enqueued_point_is_completed_within_a_tiny_region():
    study = lgp.Study(
        widths(10, lgp.Int(8, 512)), direction="minimize", constraints=chain(10), seed=0
    )
    study.enqueue({"w7": 60})
    values = [*study.ask().params.values()]
    assert values[7] == 60 and values == sorted(values)


def test_a_space_too_large_to_list_is_not_called_used_up(caplog):
    space, constraints = widths(8, lgp.Int(0, 99)), [f"{total(8)} <= 1"]
    study = lgp.Study(
        space, direction="minimize", constraints=constraints, strategy="random", seed=0
    )
    study.optimize(lambda p: 0.0, 20, progress=False)
    assert len(study.trials) == 9
    assert "too large to be sure" in caplog.text and "Every point" not in caplog.text


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("w0 + w1 + w2 == 1", 66),
        ("w0 + w1 + w2 <= 1", 286),
        ("w0 + w1 + w2 < 1", 220),
        ("w0 + w1 - w2 == 0", 66),
        ("w0 + w1 != w2", 1331 - 66),
        ("w0 % 0.3 == 0 and w1 // 0.1 == 3 and w2 * 3 >= 0.9", 4 * 8),
    ],
)
def test_steps_of_a_tenth_add_up_as_written(text, count):
    space = lgp.Study(
        widths(3, lgp.Float(0, 1, step=0.1)), direction="minimize", constraints=[text]
    ).space
    assert space.size == count
    assert Constraints(space).hold(space.encode([*space.tree.points()])).sum() == count
