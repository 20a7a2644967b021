import re

import numpy as np
import pytest

import lazygp_jax as lgp

SPACE = {"x": lgp.Float(0, 1), "idle": lgp.Float(1e-3, 1, log=True), "act": ["a", "b", "poor"]}


def loss(params):
    noise = np.random.default_rng(lgp.current().seed).normal(0, 0.003)
    return 4 * (params["x"] - 0.4) ** 2 + 0.3 * (params["act"] == "poor") + noise


def tuned(n, space=SPACE, objective=loss, **more):
    study = lgp.Study(space, **{"direction": "minimize", "seed": 0} | more)
    study.optimize(objective, n, progress=False)
    return study


def row(page, name):
    return re.search(rf"^\| {name} \| (.*) \|$", page, re.M)[1].split(" | ")


def numbers(text):
    return [float(each) for each in re.findall(r"[\d.]+", text)]


def test_ranges_and_shares_are_the_true_ones_and_grow_surer():
    early, page = (tuned(n, strategy="random").summary(within=0.09) for n in (6, 60))
    low, high = numbers(row(page, "x")[2])
    assert 0.24 <= low < 0.3 and 0.5 < high <= 0.56  # truly 0.25 to 0.55
    assert row(page, "act")[2] == "a, b" and row(page, "idle")[2] == "0.001 to 1"
    (_, lower, upper), (_, least, most) = (numbers(row(p, "x")[3]) for p in (page, early))
    assert lower <= 88 <= upper and most - least > 2 * (upper - lower)
    assert "unlikely to pay" in page and "unlikely to pay" not in early
    assert "60 trials (60 complete)" in page and f"lazygp-jax {lgp.__version__}" in page


def test_users_text_stays_text():
    name = "<b>a|b</b> $x_1$\n# 5%"
    study = tuned(6, {name: lgp.Float(0, 1), "c": ["[x](y)", "\\input"]}, lambda p: p[name])
    page, table = study.summary(), study.summary(latex=True)
    assert r"\<b\>a\|b\</b\> \$x_1\$ # 5%" in page and r"\[x\](y)" in page
    assert r"\$x\_1\$ \# 5\%" in table and r"\textbackslash{}input" in table
    assert table.startswith(r"\begin{tabular}{lllll}") and table.count(" & ") == 3 * 4


@pytest.mark.parametrize("n", [1, 2, 12])
@pytest.mark.parametrize("value", [lambda p: 1.0, lambda p: 1e30 * p.get("momentum", 1)])
def test_few_or_equal_results_and_conditions_have_a_summary(n, value):
    space = {"opt": ["sgd", "adam"], "momentum": lgp.Float(0.1, 1, when={"opt": "sgd"})}
    page = tuned(n, space | {"k": lgp.Int(1, 9)}, value, constraints=["k > 2"]).summary()
    assert "if opt is sgd" in page and "k \\> 2" in page and not re.search(r"\bnan\b", page)


def test_a_front_is_listed_and_mistakes_are_named():
    both = {"a": "minimize", "b": "maximize"}
    study = tuned(4, objective=lambda p: {"a": p["x"], "b": p["x"]}, direction=both)
    assert study.summary(latex=True).count("act=") == 4
    with pytest.raises(ValueError, match="above 0"):
        study.summary(within=-1)
    with pytest.raises(ValueError, match="nothing to sum up"):
        tuned(0).summary()


def steps(params):
    for step in (1, 2, 3):
        yield {"loss": params["id"] / step, "acc": step / 4}


def test_a_frame_has_each_trial_or_each_step():
    more = {"direction": {"loss": "minimize"}, "max_steps": 3, "stopping": "none"}
    study = tuned(4, {"id": lgp.Float(1, 2)}, steps, **more)
    trials, reports = study.to_frame(), study.to_frame(steps=True)
    assert trials["id"].tolist() == [0, 1, 2, 3] and (trials["state"] == "complete").all()
    np.testing.assert_allclose(trials["value"], trials["params_id"] / 3)
    np.testing.assert_allclose(reports["metrics_loss"], reports["params_id"] / reports["step"])
    assert reports["metrics_acc"].tolist() == [0.25, 0.5, 0.75] * 4
    assert "params_x" in tuned(0).to_frame()


def test_studies_are_compared_by_trials_steps_or_time():
    study, empty = tuned(0, max_steps=10), tuned(0)
    for value in (3, 4, 1, 2):
        study.tell(study.ask(), value, run_time=5)
    for by, x in {"trials": (1, 3, 4), "steps": (10, 30, 40), "time": (5, 15, 20)}.items():
        line, none = lgp.plots.compare({"<b>": study, "empty": empty}, by).data
        assert (line.x, line.y, line.name, none.x) == (x, (3, 1, 1), "&lt;b&gt;", ())
    assert [line.name for line in lgp.plots.compare([study, empty]).data] == ["study 1", "study 2"]
    with pytest.raises(ValueError, match="same direction"):
        lgp.plots.compare([study, tuned(0, direction="maximize")])
