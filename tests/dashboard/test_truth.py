"""In a real browser: what the page says is so, and an update undoes nothing."""

import subprocess
import sys

import numpy as np
import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from tests.dashboard.pages import column, copied, drawn, expect, settled, visiting
from tests.support.runs import paused_study

X = {"x": lgp.Float(0, 1)}
MODELS = ["efficientnet_b0", "efficientnet_b3", "resnet50", "vit_small"]


def new(folder, space=X, direction="minimize", **settings):
    return lgp.Study(space, direction=direction, seed=0, directory=folder, **settings)


def fact(page, name):
    return page.locator(f"#facts div:has(> dt:text-is('{name}')) > dd")


def trained(study, x, values):
    study.enqueue({"x": x})
    trial = study.ask()
    for step, value in enumerate(values, 1):
        study.report(trial, step, value)
    return study.tell(trial)


def test_a_traceback_is_shown_and_searched_live_and_in_the_report(browser, lazygp):
    def objective(params):
        widths_agree = params["x"] != 0.5
        if not widths_agree:
            raise AssertionError  # as a bare assert does, outside pytest
        return params["x"]

    new(lazygp.study, strategy="gp").optimize(objective, 3, progress=False)
    lazygp("plot", "--out", "report.html")
    with served(lazygp.study) as url:
        for address in (url, (lazygp.folder / "report.html").as_uri()):
            with visiting(browser, address) as page:
                page.fill("#filter", '"in objective"')
                expect(page.locator("#trials tbody tr")).to_have_count(1)
                page.click("#trials tbody tr")
                expect(page.locator("#traceback")).to_contain_text("raise AssertionError")


def test_long_names_stay_apart_and_each_line_starts_at_its_own_label(browser, tmp_path):
    rates = [f"optimizer.parameter_groups.{i}.initial_learning_rate" for i in (0, 1)]
    depth = lgp.Int(1, 4, when={"model": MODELS[:1]})
    space = {"model": MODELS, **dict.fromkeys(rates, X["x"]), "depth": depth}
    study = new(tmp_path, space, strategy="random")
    study.optimize(lambda p: MODELS.index(p["model"]) + p[rates[0]], 16, progress=False)
    with served(tmp_path) as url, visiting(browser, url) as page:
        settled(page, "diagnostics")
        plot = page.locator("[data-plot=parallel_coordinates]")
        ticks = plot.locator(".y-axis").first.locator(".tick text")
        assert ticks.all_text_contents() == MODELS
        heights = [tick.bounding_box()["y"] for tick in ticks.all()]
        assert np.diff(heights).max() < 0 and np.ptp(np.diff(heights)) < 1
        assert len(set(plot.locator(".axis-title").all_text_contents())) == 5
        depths = plot.locator(".y-axis").nth(3).locator(".tick text").all_text_contents()
        assert depths == ["n/a", "1", "2", "3", "4"]
        assert len(set(page.locator("[data-plot=importance] .ytick").all_text_contents())) == 4
        settled(page, "model")
        labels = page.locator("#singles .plot").first.locator(".xtick").all_text_contents()
        assert labels == MODELS


def test_an_update_leaves_a_selection_typing_and_a_click_alone(browser, tmp_path):
    study = new(tmp_path, X | {"nesterov": [True, False]}, {"loss": "minimize"})
    best = {"x": 0.123456789, "nesterov": True}
    study.add(best, {"loss": 0, "size": 7})

    def update():
        study.add({"x": len(study.trials) / 100, "nesterov": False}, {"loss": 1, "size": 1})
        expect(page.locator("#counts")).to_contain_text(f"{len(study.trials)} trials")

    with served(tmp_path) as url, visiting(browser, url) as page:
        settled(page)
        names = [each.locator("dt").all_inner_texts() for each in page.locator("#best dl").all()]
        assert names == [["x", "nesterov"], ["size"]]
        for selected in (page.locator("#best dl").first, page.locator("#trials tr.best td").nth(4)):
            selected.select_text()
            update()
            assert "0.12346" in page.evaluate("() => `${getSelection()}`")
        assert copied(page, "best") == best
        page.get_by_role("button", name="loss", exact=True).focus()
        update()
        assert page.evaluate("() => document.activeElement.textContent") == "loss"

        page.locator("#trials tbody tr").first.hover()
        page.mouse.down()
        with page.expect_response("**/api/study*"):
            study.add({"x": 0.9, "nesterov": False}, {"loss": 1, "size": 1})
        page.wait_for_timeout(200)
        page.mouse.up()
        expect(page.locator("#details-title")).to_contain_text("Trial 3")
        page.click("#close")

        page.click("#earlier")
        expect(page.locator("#moment")).to_contain_text("trial 4")
        page.fill("#at", "")
        page.keyboard.type("1")
        study.add({"x": 0.8, "nesterov": False}, {"loss": 1, "size": 1})
        expect(page.locator("#slider")).to_have_attribute("max", "6")
        expect(page.locator("#at")).to_have_value("1")
        expect(page.locator("#at")).to_be_focused()


def test_a_choice_that_always_fails_is_shown_as_that_and_gets_no_importance(browser, tmp_path):
    study = new(tmp_path, {"lr": X["x"], "act": ["relu", "tanh", "relu6"]})
    for i, lr in enumerate(np.random.default_rng(0).random(24).tolist()):
        study.enqueue({"lr": lr, "act": ["relu", "tanh", "relu6"][i % 3]})
    study.optimize(lambda p: (p["lr"] - 0.3) ** 2 / (p["act"] != "relu6"), 24, progress=False)
    assert lgp.plots.importances(study)["lr"] > 0.95
    with served(tmp_path) as url, visiting(browser, url) as page:
        assert "act=relu6 has failed" in settled(page, "diagnostics")
        assert page.locator("[data-plot=importance] .ytick").all_text_contents()[0] == "lr"
        settled(page, "model")
        for mode in ("slice", "marginal"):
            page.click(f"[data-mode={mode}]")
            assert "act=relu6 has failed" in settled(page)
            graph = page.locator("#singles .graph").last
            assert graph.locator(".xtick").last.text_content() == "relu6(fails)"
            relu, tanh, relu6 = graph.evaluate("graph => graph.data[0].y")
            assert relu == pytest.approx(tanh, abs=0.01) and relu6 is None
            assert max(drawn(page, "singles", "median")["y"]) < 0.6


def test_a_click_between_steps_opens_that_curve_and_no_curve_vanishes(browser, tmp_path):
    study = new(tmp_path, direction="maximize", max_steps=2, stopping="none")
    for i in range(15):
        trained(study, i / 20, [0.1, 0.1] if i > 11 else [0.86 + i / 100, 0.88 + i / 100])
    with served(tmp_path) as url, visiting(browser, url) as page:
        assert "Runs that end off the scale: 3." in settled(page)
        assert drawn(page, "progress", "off the scale")["customdata"] == [12, 13, 14]
        graph = page.locator("[data-plot=curves] .graph")
        across, up = graph.evaluate("g => [g.layout.xaxis.range, g.layout.yaxis.range]")
        for trial in (3, 8):
            area = graph.locator(".nsewdrag")
            area.hover()  # which waits until it is still, and nothing covers it
            box = area.bounding_box()
            x = box["x"] + box["width"] * (1.5 - across[0]) / np.ptp(across)
            y = box["y"] + box["height"] * (up[1] - 0.87 - trial / 100) / np.ptp(up)
            page.mouse.click(x, y)
            expect(page.locator("#details-title")).to_contain_text(f"Trial {trial} ")
            page.click("#close")
            expect(page.locator("#details")).to_be_hidden()
            page.wait_for_timeout(400)  # or Plotly takes the two for a double click


def test_filters_match_as_people_write_them_and_are_kept_in_the_url(browser, tmp_path):
    space = X | {"act": ["relu", "relu6"], "nesterov": [True, False]}
    study = new(tmp_path, space, {"loss": "minimize"}, constraints=["size <= 5"])
    for i, x in enumerate([0.123456789, 0.5, 0.00001234567]):
        params = {"x": x, "act": ["relu", "relu6"][i % 2], "nesterov": i == 0}
        study.add(params, {"loss": i, "size": 3 * i})
    study.enqueue({"x": 1, "act": "relu6", "nesterov": False})
    study.tell(study.ask(), state="failed", reason="out of memory at batch=64 > 2")
    cases = {
        "feasible": "10",
        "infeasible": "2",
        "feasible=false": "2",
        "act!=relu": "31",
        "act == relu": "20",
        "nesterov=true": "0",
        '"of memory"': "3",
        '"memory of"': "",
        '"size <= 5"': "2",
        "'size <= 5' relu": "2",
        '"size >= 5"': "",
        '"batch=64"': "3",
        '"4 > 2" "batch=6': "3",
        'reason="out of memory at batch=64 > 2"': "3",
        "x=0.12346": "0",
        "x<=1.2346e-5": "2",
        "x>=0.12346 act=relu": "0",
    }
    with served(tmp_path) as url, visiting(browser, url) as page:
        settled(page)
        for text, ids in cases.items():
            page.fill("#filter", text)
            assert (text, column(page, 1), page.inner_text("#hint")) == (text, list(ids), "")
        page.reload()
        expect(page.locator("#shown")).to_contain_text("1–1 of 1")
        assert page.input_value("#filter") == text
        page.fill("#filter", "lr<0.1")
        expect(page.locator("#hint")).to_contain_text("There is no column “lr”")


SCRIPT = """
import sys, time, lazygp_jax as lgp
def train(params):
    yield 1.0
    print(flush=True)
    time.sleep(600)
study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", max_steps=9, directory=sys.argv[1])
study.optimize(train, 1, progress=False)
"""


def test_the_trial_of_a_killed_script_is_silent(browser, tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as script:
        try:
            script.stdout.readline()
            with served(tmp_path) as url, visiting(browser, url) as page:
                expect(page.locator("#counts .running strong")).to_have_text("1")
                expect(page.locator("[data-plot=curves] .legendtext")).to_have_text(["running"])
                script.kill()
                expect(page.locator("[data-plot=curves] .legendtext")).to_have_text(["silent"])
                expect(page.locator("#connection")).to_have_text("silent")
                expect(page.locator("#counts .silent strong")).to_have_text("1")
                expect(page.locator("#counts .running")).to_have_count(0)
                expect(page.locator("#notices")).to_contain_text("tuning process has died")
                age = page.locator("#trials td").last
                assert "last report" in (then := age.inner_text()) and then.endswith(" ago")
                expect(age).not_to_have_text(then)
        finally:
            script.kill()


def test_a_limit_is_drawn_and_an_infeasible_trial_names_what_it_broke(browser, tmp_path):
    direction = {"acc": "maximize", "size": "minimize"}
    study = new(tmp_path, X, direction, constraints=["latency <= 20", "size < 90"])
    for x in (0.2, 0.4, 0.8):
        study.add({"x": x}, {"acc": x, "size": 100 * x, "latency": 40 * x})
    with served(tmp_path) as url, visiting(browser, url) as page:
        settled(page)
        read = "graphs => graphs.map(g => g.layout.shapes.map(s => [s.x0, s.y0]))"
        assert page.locator("[data-plot=front] .graph").evaluate_all(read) == [[[0, 90]], [[20, 0]]]
        expect(page.locator("[data-plot=front] .shapelayer path")).to_have_count(2)
        page.locator("#trials tbody tr").first.click()
        expect(page.locator("#facts p")).to_have_text("breaks latency <= 20 (latency is 32)")


def test_a_stopped_trial_has_its_last_report_and_its_forecast(browser, lazygp):
    study = paused_study(lazygp.study)
    trial = study.tell(3, state="stopped")
    lazygp("plot", "--out", "report.html")
    with served(lazygp.study) as url:
        for address in (url + "?trial=3", (lazygp.folder / "report.html").as_uri() + "#trial=3"):
            with visiting(browser, address) as page:
                assert float(fact(page, "last report").inner_text()) == trial.curve[-1][1]
                median = float(fact(page, "predicted end").inner_text().split()[0])
                assert median == pytest.approx(study.forecast(trial).median, rel=1e-4)
                expect(fact(page, "value")).to_have_count(0)


def test_a_wrong_address_and_broken_settings_get_a_notice(browser, tmp_path):
    new(tmp_path).add({"x": 0.5}, 1)
    settings = tmp_path / "settings.yaml"
    with served(tmp_path) as url, visiting(browser, url + "?at=999", refusals=1) as page:
        expect(page.locator("#notices")).to_contain_text("There is no trial 999")
        expect(page.locator("#connection")).to_have_text("live")
        assert "Kernel parameters" in settled(page, "diagnostics")
        text = settings.read_text()
        settings.write_text(text.replace("minimize", "sideways"))
        expect(page.locator("#notices")).to_contain_text("sideways")
        settings.write_text(text)
        expect(page.locator("#notices")).to_be_hidden()
        page.goto(url + "?trial=999")
        expect(page.locator("#notices")).to_have_text("There is no trial 999 to open.")
