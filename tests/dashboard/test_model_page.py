"""In a real browser: the plots of the model agree with the results, and with what was recorded."""

import numpy as np
import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from tests.dashboard.pages import drawn, expect, settled, visiting

STEPS = 4
LONG_NAME = "optimizer.parameter_groups.0.schedule_kind"
LONG_CHOICES = ["linear_warmup_then_cosine_decay", "linear_warmup_then_constant", "W" * 24]
OTHER_CHOICES = [f"timm/vit_base_patch16_224.variant_{i}" for i in range(7)]
# The labels that are hidden, or that reach beyond their plot.
UNREADABLE = """labels => labels.filter(label => {
    const [own, plot] = [label, label.closest(".graph")].map(each => each.getBoundingClientRect());
    return !own.width || own.left < plot.left || own.right > plot.right || own.bottom > plot.bottom;
}).map(label => label.textContent)"""


def run(study, params, result, steps=STEPS):
    study.enqueue(params)
    trial = study.ask()
    for step in range(1, steps + 1):
        study.report(trial, step, result + 1 / step - 1 / STEPS)
    return study.tell(trial, state="complete" if steps == STEPS else "stopped")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its best result is lucky, and runs near it were stopped. Those with a high x have failed."""
    space = {"x": lgp.Float(0, 1), "beta": lgp.NearOne(0.9, 0.9999, default=0.99)}
    settings = {"max_steps": STEPS, "stopping": "none", "seed": 0}
    folder = tmp_path_factory.mktemp("study")
    study = lgp.Study(space, direction="minimize", directory=folder, **settings)
    rng = np.random.default_rng(0)
    for i, x in enumerate(rng.permutation(np.linspace(0, 1, 21)).tolist()):
        params = {"x": x, "beta": 0.99}
        if x > 0.72:
            study.enqueue(params)
            study.tell(study.ask(), state="failed")
        else:
            run(study, params, (x - 0.5) ** 2 + rng.normal(0, 0.02), 2 if i % 3 == 0 else STEPS)
    run(study, {"x": 0.501, "beta": 0.99}, -0.1)
    for _ in range(3):  # each is chosen while those before it run
        study.ask()
    return study


def at(page, name, x):
    trace = drawn(page, "singles", name)
    return trace["y"][trace["x"].index(x)]


def test_a_slice_holds_the_best_result_and_marks_the_default_on_its_own_scale(browser, url, study):
    best = study.best
    assert best.value < study.predict([best.params]).lower[0]
    with visiting(browser, url + "?view=model") as page:
        settled(page)
        lower, upper = (
            at(page, end, best.params["x"]) for end in ("lower single runs", "single runs")
        )
        assert lower - 1e-6 <= best.value < upper
        beta = page.locator("#singles .graph").last
        ticks = beta.locator(".xtick text")
        expect(ticks).to_have_text(["0.9", "0.99", "0.999", "0.9999"])
        middles = [box["x"] + box["width"] / 2 for box in (t.bounding_box() for t in ticks.all())]
        assert np.ptp(np.diff(middles)) < 3
        dot = beta.locator(".scatterlayer .point").first.bounding_box()
        line = beta.locator(".shape-group", has_text="default").locator("path").bounding_box()
        for box in (dot, line):
            assert box["x"] + box["width"] / 2 == pytest.approx(middles[1], abs=3)


def test_the_past_slice_is_the_recorded_prediction_despite_failures(browser, url, study):
    trial = [trial for trial in study.trials if trial.prediction][-1]
    with visiting(browser, f"{url}?view=model&at={trial.id}") as page:
        assert "another model's" not in settled(page)
        shown = [at(page, name, trial.params["x"]) for name in ("median", "lower", "95%")]
        assert shown == pytest.approx(trial.prediction, rel=1e-3, abs=1e-5)
        assert drawn(page, "singles", "expected")["y"] == [trial.prediction.median]


def test_clicks_on_the_timeline_add_up_before_any_is_answered(browser, url, study):
    with visiting(browser, url) as page:
        expect(page.locator("#earlier")).to_be_enabled()
        expect(page.locator("#timeline")).to_be_visible()
        buttons = ["earlier"] * 5 + ["later"] * 2
        page.evaluate("ids => ids.forEach(id => document.getElementById(id).click())", buttons)
        assert page.url.endswith(f"at={study.trials[-3].id}")
        expect(page.locator("#moment")).to_contain_text(f"trial {study.trials[-3].id} was")


@pytest.fixture(scope="module")
def front(tmp_path_factory):
    space = {LONG_NAME: LONG_CHOICES, "backbone": OTHER_CHOICES, "x": lgp.Float(0, 1)}
    direction = {"error": "minimize", "speed": "maximize"}
    study = lgp.Study(
        space, direction=direction, seed=0, directory=tmp_path_factory.mktemp("front")
    )
    study.optimize(lambda p: {"error": p["x"] ** 2, "speed": 10 + p["x"]}, 14, progress=False)
    with served(study.directory) as url:
        yield study, url


def test_no_long_name_or_choice_is_hidden_or_cut_off(browser, front):
    with visiting(browser, front[1] + "?view=model") as page:
        settled(page)
        ticks = page.locator("#singles .plot").first.locator(".xtick text")
        expect(ticks).to_have_text(LONG_CHOICES)
        expect(page.locator("#singles .plot").nth(1).locator(".xtick")).to_have_count(7)
        labels = page.locator("#model :is(.xtick text, .ytick text, .xtitle, .ytitle)")
        assert labels.evaluate_all(UNREADABLE) == []
        settled(page, "diagnostics")
        plot = page.locator("[data-plot=parallel_coordinates]")
        expect(plot.locator(".y-axis").first.locator(".tick text")).to_have_text(LONG_CHOICES)
        assert plot.locator(".tick text, .axis-title").evaluate_all(UNREADABLE) == []


def test_each_objective_has_its_diagnostics_and_the_timeline_names_the_model(browser, front):
    study, url = front
    chosen = [trial for trial in study.trials if trial.origin == "model"]
    last = chosen[-1]
    with visiting(browser, url + "?view=diagnostics&metric=speed") as page:
        assert "Kernel parameters for speed" in settled(page)
        read = (
            "graph => graph.data.slice(1).flatMap(t => t.customdata.map((id, i) => [id, t.y[i]]))"
        )
        predicted = dict(page.locator("[data-plot=predictions] .graph").evaluate(read))
        assert sorted(predicted) == [trial.id for trial in chosen]
        expected = study.snapshot(last.id).predictor("speed").predict([last.params]).median[0]
        assert predicted[last.id] == pytest.approx(expected, rel=1e-5)
        page.fill("#at", str(last.id))
        page.keyboard.press("Enter")
        expect(page.locator("#moment")).to_contain_text("The model chose it; it gave error=")
