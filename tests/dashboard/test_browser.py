"""The page in a real headless Chromium."""

import math

import numpy as np
import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from lazygp_jax.core.events import Noted
from tests.dashboard.pages import column, drawn, expect, settled, visiting
from tests.support.runs import paused_study

SPACE = {"lr": lgp.Float(1e-5, 1e-1, log=True), "n": lgp.Int(1, 9), "act": ["tanh", "relu"]}
MARKUP = '</script><img src=x onerror="window.hacked=1">'


def loss(params):
    return (math.log10(params["lr"]) + 3) ** 2 + 0.1 * params["n"] + (params["act"] == "tanh")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=folder)
    study.tell(study.ask(), state="failed", reason="out of memory")
    study.optimize(loss, 11, progress=False)
    return study


def test_every_view_draws_and_a_slice_equals_predict(browser, url, study):
    with visiting(browser, url) as page:
        assert f"Best: trial {study.best.id}" in settled(page)
        assert "Kernel parameters" in settled(page, "diagnostics")
        expect(page.locator("#checks .js-plotly-plot")).to_have_count(5)
        settled(page, "model")
        median = drawn(page, "singles", "median")
        expected = study.predict([study.best.params | {"lr": lr} for lr in median["x"]])
        np.testing.assert_allclose(median["y"], expected.median, rtol=1e-9)
        page.click("[data-mode=marginal]")
        page.select_option("#y", "act")
        assert "Acquisition: lr and act" in settled(page)
        assert drawn(page, "singles", "median") != median


def test_it_travels_back_in_time_and_the_view_has_its_own_url(browser, url, study):
    trial = study.trials[8]
    with visiting(browser, url) as page:
        page.locator(
            "#trials tbody tr", has=page.get_by_role("button", name="8", exact=True)
        ).click()
        page.click("#revisit")
        expect(page.locator("#moment")).to_contain_text("when trial 8 was chosen")
        page.reload()
        settled(page)
        median = drawn(page, "singles", "median")
        at_trial = median["y"][median["x"].index(trial.params["lr"])]
        assert at_trial == pytest.approx(trial.prediction.median, rel=1e-4)
        assert drawn(page, "singles", "trials")["customdata"] == list(range(1, 8))
        assert "8 trials" in settled(page, "overview")
        page.locator("#slider").fill("3")
        expect(page.locator("#counts")).to_contain_text("3 trials")
        page.go_back()
        expect(page.locator("#counts")).to_contain_text("8 trials")
        page.click("#now")
        expect(page.locator("#counts")).to_contain_text("12 trials")


def test_the_table_sorts_and_filters_and_a_phone_does_not_scroll_sideways(browser, url, study):
    ranked = sorted(study.trials[1:], key=lambda trial: trial.value)
    with visiting(browser, url, width=390) as page:
        page.get_by_role("button", name="value").click()
        assert column(page, 1) == [str(trial.id) for trial in ranked] + ["0"]
        page.fill("#filter", "lr < 0.02 RELU")
        rows = [*ranked, study.trials[0]]
        kept = [t for t in rows if t.params["lr"] < 0.02 and t.params["act"] == "relu"]
        assert kept and column(page, 1) == [str(trial.id) for trial in kept]
        page.fill("#filter", "")
        page.select_option("#state", "failed")
        assert column(page, 9) == ["out of memory"]
        page.set_viewport_size({"width": 390, "height": 3500})
        for view in ("overview", "model", "diagnostics"):
            settled(page, view)
            assert page.evaluate("() => document.documentElement.scrollWidth") <= 390


def test_it_follows_a_one_parameter_study_from_empty_through_failure(browser, lazygp):
    lazygp.init("echo 'no GPU'; test -e go && echo RESULT=${1#*=}")
    with served(lazygp.study) as url, visiting(browser, url) as page:
        for view in ("model", "diagnostics", "overview"):
            assert "no trials yet" in settled(page, view)
        lazygp.fails("run", "--n_iter=2")
        expect(page.locator("#trials .failed")).to_have_count(2)
        page.locator("#trials tbody tr").first.click()
        expect(page.locator("#output")).to_contain_text("no GPU")
        page.keyboard.press("Escape")
        settled(page, "model")
        expect(page.locator("#singles")).to_contain_text("A model needs two complete trials")
        lazygp.release()
        lazygp("run", "--n_iter=3")
        expect(page.locator("#singles .legend")).to_contain_text("median")
        expect(page.locator("#pair")).to_be_hidden()
        settled(page, "overview")
        best = lgp.Study.load(lazygp.study).add({"x": 0.5}, 77)
        expect(page.locator("#best")).to_contain_text(f"trial {best.id}")
        expect(page.locator("#progress .scatterlayer .point")).to_have_count(6)


def test_a_report_needs_nothing_else_and_users_text_stays_text(browser, lazygp):
    name, choice = "<b>a</b> $x$", "<i>%{x}&lt;"
    space = {name: lgp.Float(0, 1), "n": lgp.Int(1, 9), "c": [choice, MARKUP]}
    study = lgp.Study(space, direction="minimize", seed=0, directory=lazygp.study)
    study.optimize(lambda params: params[name] + params["n"], 7, progress=False)
    failed = study.tell(study.ask(), state="failed", reason=MARKUP)
    (lazygp.study / "output").mkdir()
    (lazygp.study / "output/7.log").write_text(MARKUP)
    with study._store.transaction():
        study._store.commit(Noted(id=failed.id, notes={"output": "output/7.log"}))
    lazygp("plot", "--out", "report.html")
    with visiting(browser, (lazygp.folder / "report.html").as_uri()) as page:
        assert MARKUP in settled(page)
        page.locator("#trials tbody tr").first.click()
        expect(page.locator("#output")).to_have_text(MARKUP)
        page.click("#close")
        settled(page, "model")
        assert page.locator("#singles .xtitle").first.text_content() == name
        assert choice in page.locator("#singles .xtick").all_text_contents()
        page.click("[data-mode=marginal]")
        assert "Uncertainty: " in settled(page)
        settled(page, "diagnostics")
        for plot in ("importance", "kernel_parameters", "parallel_coordinates"):
            assert name in page.locator(f"[data-plot={plot}] text").all_text_contents()
        assert choice in page.locator("[data-plot=parallel_coordinates] text").all_text_contents()
        assert page.evaluate("() => window.hacked ?? document.querySelector('img, b, i')") is None


def test_curves_grow_live_and_a_pressed_bound_is_noticed(browser, tmp_path):
    space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1, when={"on": [True]}), "on": [True, False]}
    settings = {"strategy": "random", "max_steps": 10, "stopping": "none"}
    study = lgp.Study(space, direction={"loss": "minimize"}, directory=tmp_path, **settings)
    study.enqueue({"x": 0.5, "on": False})
    trial = study.ask()
    with served(tmp_path) as url, visiting(browser, url) as page:
        assert "No trial has reported a step yet" in settled(page)
        for step in (1, 2):
            study.report(trial, step, {"loss": 1 / step, MARKUP: 7})
        expect(page.locator("[data-plot=curves] .legend")).to_contain_text("running")
        study.tell(trial, state="stopped")
        expect(page.locator("#counts")).to_contain_text("saved 8 of 10 steps")
        expect(page.locator("[data-plot=curves] .legend")).to_contain_text("stopped")
        assert drawn(page, "progress", "stopped")["y"] == [1, 0.5, None]
        cells = page.locator("#trials td").all_inner_texts()
        assert cells[:8] == ["0", "stopped", "0.5", "7", "2", "0.5", "", "False"]
        assert MARKUP in page.inner_text("#trials thead")
        study.add_all({"params": {"x": i / 20, "on": False}, "value": i} for i in range(10))
        expect(page.locator("#notices")).to_have_text(study.notices()[0])
        assert len(column(page, 1)) == 11 and page.evaluate("() => window.hacked") is None


def test_a_click_on_the_front_opens_the_trial_and_each_metric_has_slices(browser, lazygp):
    goal = {"direction": {"acc": "maximize", "size": "minimize"}, "constraints": ["size <= 70"]}
    study = lgp.Study({"x": lgp.Float(0, 1)}, directory=lazygp.study, **goal)
    for x in np.linspace(0, 1, 9):
        study.add({"x": x}, {"acc": x * (x != 0.5), "size": 100 * x**2})
    lazygp("plot", "--out", "report.html")
    with visiting(browser, (lazygp.folder / "report.html").as_uri()) as page:
        assert "Hypervolume" in settled(page)
        assert drawn(page, "progress", "infeasible")["customdata"] == [7, 8]
        page.select_option("#state", "front")
        assert column(page, 1) == [str(trial.id) for trial in study.front] == list("653210")
        point = page.locator("[data-plot=front] .trace").last.locator(".point").first
        point.hover(force=True)
        expect(page.locator(".hovertext")).to_contain_text("trial 6")
        point.click(force=True)
        expect(page.locator("#details-title")).to_contain_text("Trial 6")
        expect(page.locator("#facts")).to_contain_text("56.25")
        page.click("#close")
        settled(page, "model")
        page.select_option("#model .metric", "size")
        expect(page.locator("#singles .ytitle")).to_have_text("size")
        assert drawn(page, "singles", "median")["y"][-1] == pytest.approx(100, rel=0.05)


def test_a_large_studys_earlier_rows_are_fetched_only_when_they_are_needed(browser, tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    study.add_all({"params": {"x": i / 2500}, "value": abs(i - 7)} for i in range(2500))
    with served(tmp_path) as url, visiting(browser, url) as page:
        expect(page.locator("#shown")).to_contain_text("1–25 of 2,500")
        page.get_by_role("button", name="trial 7").click()
        expect(page.locator("#facts")).to_contain_text("0.0028")
        page.click("#close")
        study.add({"x": 1}, 0.5)
        expect(page.locator("#counts")).to_contain_text("2,501 trials")
        assert page.evaluate("() => [study.trials.length, study.ids.length]") == [2002, 2501]
        page.fill("#filter", "value<2")
        expect(page.locator("#shown")).to_contain_text("1–4 of 4")
        assert column(page, 1) == ["2500", "8", "7", "6"]


def test_paused_runs_their_totals_and_their_costs(browser, tmp_path):
    study = paused_study(tmp_path)
    with served(tmp_path) as url, visiting(browser, url) as page:
        assert "An hourglass marks a pause" in settled(page)
        expect(page.locator("#counts .paused strong")).to_have_text("8")
        expect(page.locator("#counts")).to_contain_text(f"cost {2 * study.steps_used}")
        expect(page.locator("#counts")).to_contain_text(f"saved {90 - study.steps_used} of 90")
        page.select_option("#state", "paused")
        assert column(page, 2) == ["paused"] * 8
        page.fill("#filter", "total>9")
        assert column(page, 1) == ["8"]
        page.click("#trials tbody tr")
        expect(page.locator("#facts")).to_contain_text("2 of 18")
        study.tell(8, state="stopped")
        expect(page.locator("#counts .paused strong")).to_have_text("7")
