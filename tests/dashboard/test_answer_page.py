"""The page and the report headline the study's answer, in a real headless Chromium."""

import random

import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from lazygp_jax.dashboard import report
from tests.dashboard.pages import copied, expect, settled, visiting

WINNER = {"ema": 0.9999999}


def train(params):
    return 1 - params["ema"] + random.Random(lgp.current().seed).gauss(0, 0.01)


def check_headline(page, study):
    found = study.recommend()
    expect(page.locator("#best h2")).to_contain_text(f"Recommended: trial {found.trial.id}")
    assert float(page.inner_text("#best strong")) == pytest.approx(found.median, rel=1e-3)
    assert page.inner_text("#best dd") == "0.9999999"
    assert "best single result is -1, in trial 0" in page.inner_text("#best")
    expect(page.locator("#trials tr.best td").first).to_have_text(str(found.trial.id))


def test_a_confirm_that_overturns_the_best_run_changes_the_headline(browser, tmp_path):
    space = {"ema": lgp.Float(0, 1)}
    folder = tmp_path / "study"
    study = lgp.Study(space, direction="minimize", strategy="random", seed=0, directory=folder)
    study.add({"ema": 0.5}, -1)
    study.add(WINNER, 0.1)
    with served(folder) as url, visiting(browser, url) as page:
        assert "Best: trial 0" in settled(page)
        study.confirm(train, seeds=4, progress=False)
        expect(page.locator("#counts .complete strong")).to_have_text("10")
        check_headline(page, study)
        assert copied(page, "best") == WINNER
    saved = tmp_path / "report.html"
    saved.write_text(report.render(folder), "utf-8")
    with visiting(browser, saved.as_uri()) as page:
        check_headline(page, study)


def test_the_gain_over_the_defaults_is_shown_as_text(browser, tmp_path):
    space = {"<b>x": lgp.Around(1), "beta": lgp.NearOne(0.5, 0.99, default=0.9)}
    study = lgp.Study(space, direction="minimize", strategy="random", seed=0, directory=tmp_path)
    study.optimize(lambda params: abs(params["<b>x"] - 0.2) ** 0.5, 15, progress=False)
    with served(tmp_path) as url, visiting(browser, url) as page:
        settled(page)
        expect(page.locator("#best .gain")).to_contain_text("The gain over the defaults is")
        expect(page.locator("#best .gain")).to_contain_text("<b>x")
