import pytest

import lazygp_jax as lgp

SPACE = {"x": lgp.Float(0, 1), "c": ["a", "b"]}


def prior_of(prior, **more):
    return lgp.Study(SPACE, direction="minimize", prior=prior, **more)._store.settings.prior


def test_a_study_gives_its_best_few_trials_as_far_as_they_apply():
    space = {"x": lgp.Float(0, 9), "c": ["a", "z"], "other": [1, 2]}
    earlier = lgp.Study(space, direction="maximize")
    for x in range(6):
        earlier.add({"x": x, "c": "az"[x % 2], "other": 1}, x)
    expected = [{"x": 5}, {"x": 4, "c": "a"}, {"x": 3}]
    assert prior_of([{"c": "b"}, earlier]) == [{"c": "b"}, *expected]
    assert prior_of(earlier) == expected


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        ([{"x": 0.5}, {"y": 1}], "Entry 1 .*Unknown parameter 'y'"),
        ([{"c": "z"}], "'z' is not one of"),
        ([3], "must be a dict"),
        ("runs/old", r"Study.load\(path\)"),
        ([lgp.Study({"y": [1]}, direction="minimize")], "shares none"),
    ],
)
def test_a_faulty_prior_is_named(prior, said):
    with pytest.raises(ValueError, match=said):
        prior_of(prior)


def test_the_prior_is_stored_and_reaches_the_search(tmp_path):
    prior_of([{"x": 0.9, "c": "b"}], directory=tmp_path, seed=0)
    assert prior_of(None, directory=tmp_path) == [{"x": 0.9, "c": "b"}]
    assert lgp.Study.load(tmp_path).ask().params == {"x": pytest.approx(0.9, abs=0.1), "c": "b"}
