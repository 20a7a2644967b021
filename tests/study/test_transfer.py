import shutil

import numpy as np
import pytest

import lazygp_jax as lgp

SPACE = {name: lgp.Float(0, 1) for name in "abcd"}


def bowl(params):
    return sum(
        (params[name] - best) ** 2 for name, best in zip("abc", (0.15, 0.8, 0.2), strict=True)
    )


def tuned(objective, n, space=SPACE, **more):
    study = lgp.Study(space, **{"direction": "minimize", "seed": 0} | more)
    study.optimize(objective, n, progress=False)
    return study


def earlier(objective, space=SPACE, n=40, **more):
    return tuned(objective, n, space, **{"strategy": "random", "seed": 1} | more)


def test_a_related_study_on_another_scale_and_space_is_used_and_can_be_removed(tmp_path):
    space = {name: lgp.Float(-0.2, 1) for name in "abce"}
    old = earlier(
        lambda p: -np.exp(9 * bowl(p)), space, direction="maximize", directory=tmp_path / "old"
    )
    tuned(bowl, 0, prior=[old], directory=tmp_path / "new")
    whole = tuned(bowl, 8, prior=[old])
    shutil.rmtree(tmp_path / "old")
    resumed = tuned(bowl, 8, directory=tmp_path / "new")
    assert [t.params for t in resumed.trials] == [t.params for t in whole.trials]
    assert min(t.value for t in whole.trials[:3]) < min(0.05, tuned(bowl, 8).best.value)
    resumed.change_space({name: SPACE[name] for name in "abc"})
    assert resumed.prior_trust()["old"] > 0.8 and "trust from -1 to 1: old" in resumed.summary()


def test_each_study_is_trusted_as_it_predicts():
    unrelated = earlier(lambda p: np.sin(9 * p["d"]))
    prior = [earlier(bowl), unrelated, earlier(bowl, direction="maximize")]
    # In any one study, twenty trials can agree with an unrelated one by chance.
    trusts = [[*tuned(bowl, 20, prior=prior, seed=s).prior_trust().values()] for s in range(5)]
    related, none, reversed_ = np.median(trusts, axis=0)
    assert related > 0.9 and abs(none) < 0.5 and reversed_ < -0.5


def test_a_misleading_study_does_not_keep_the_search_from_the_best():
    assert tuned(bowl, 20, prior=[earlier(bowl, direction="maximize")]).best.value < 0.02


def test_stopped_runs_count_and_a_long_study_is_thinned():
    def curve(params):
        yield from (bowl(params) + 1 / step for step in range(1, 11))

    old = earlier(curve, n=150, max_steps=10)
    [kept] = tuned(bowl, 0, prior=[old]).settings.problem.earlier
    assert sum(t.state == "complete" for t in old.trials) < len(kept.scores) == 128
    assert np.corrcoef(kept.scores, [*map(bowl, kept.params)])[0, 1] > 0.9


def test_batches_keep_to_constraints_and_own_params_go_first():
    own = dict.fromkeys("abcd", 0.6)
    study = tuned(bowl, 0, prior=[earlier(bowl), own], constraints=["a > 0.5"])
    points = [trial.params for trial in study.ask(6)]
    assert points[0] == own and len({str(p) for p in points}) == 6
    assert all(params["a"] > 0.5 for params in points)


def test_accsmbo_takes_only_the_best_three():
    study = tuned(bowl, 0, prior=[earlier(bowl)], preset="accsmbo")
    assert len(study.settings.problem.prior) == 3 and study.prior_trust() == {}


def test_a_damaged_entry_is_named(tmp_path):
    tuned(bowl, 0, prior=[earlier(bowl)], directory=tmp_path)
    path = tmp_path / "settings.yaml"
    path.write_text(path.read_text().replace("[[", "[", 1))
    with pytest.raises(ValueError, match="earlier_studies is not as it was written"):
        lgp.Study.load(tmp_path)


def test_a_study_with_sizes_says_that_it_has_no_use_for_an_earlier_one():
    space = {"lr": lgp.Float(0, 1)}
    earlier = lgp.Study(space, direction="minimize")
    for lr in (0.1, 0.5, 0.9):
        earlier.add({"lr": lr}, lr)
    sized = space | {"width": lgp.Scale([1, 2, 4], target=8)}
    with pytest.warns(UserWarning, match="earlier study does not work with a Scale"):
        lgp.Study(sized, direction="minimize", prior=[earlier])
    guided = lgp.Study(sized, direction="minimize", prior=[earlier.best.params])
    assert guided.ask().params["lr"] == pytest.approx(0.1)
