"""In a real browser: a trial's params, traceback, cost and curve, and what became of the study."""

import shutil

import pytest

import lazygp_jax as lgp
from experiments.benchmarks.timed.dashboard import served
from tests.dashboard.pages import copied, drawn, expect, settled, visiting

SPACE = {
    "optimizer": {"lr": lgp.Float(0, 1), "clip": [None, "it's"], "nesterov": [True, False]},
    "seed": lgp.Categorical([2**63 + 1, 7]),
}
PARAMS = {"optimizer": {"lr": 1.0, "clip": None, "nesterov": True}, "seed": 2**63 + 1}
MIDDLE_OF_A_LINE = """(graph, name) => {
    const { x, y } = graph.data.find(trace => trace.name === name);
    const { xaxis, yaxis } = graph._fullLayout;
    const middle = (axis, ends) => (axis.d2p(ends[0]) + axis.d2p(ends[1])) / 2;
    return { x: middle(xaxis, x), y: middle(yaxis, y) };
}"""


def fail(params):
    try:
        raise KeyError("the first cause " + "a" * 20_000)
    except KeyError as error:
        raise RuntimeError("the last error\n" + "more\n" * 5000) from error


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Trial 0 is the best, 1 is infeasible, 2 was stopped and 3 has failed."""
    folder = tmp_path_factory.mktemp("pilot", numbered=False)
    pilot = lgp.Study(SPACE, direction="minimize", strategy="random", seed=0, directory=folder)
    pilot.optimize(lambda params: -params["optimizer"]["lr"], 8, progress=False)
    goal = {"direction": {"loss": "minimize"}, "constraints": ["size < 5"]}
    settings = {"max_steps": 4, "stopping": "none", "prior": [pilot], "seed": 0}
    study = lgp.Study(SPACE, directory=tmp_path_factory.mktemp("study"), **goal, **settings)
    for lr, size, steps in [(1.0, 1, 4), (0.1, 9, 4), (0.5, 1, 2)]:
        study.enqueue(PARAMS | {"optimizer": PARAMS["optimizer"] | {"lr": lr}})
        trial = study.ask()
        for step in range(1, steps + 1):
            metrics = {"loss": 3 - lr + 1 / step, "size": size}
            study.report(trial, step, metrics, cost=step * 1e-9)
        study.tell(trial, state="complete" if steps == 4 else "stopped")
    study.enqueue(PARAMS | {"seed": 7})
    study.optimize(fail, 1, progress=False)
    return study


@pytest.fixture(scope="module")
def page(browser, study):
    with served(study.directory) as url, visiting(browser, url) as page:
        settled(page)
        yield page


def close(page):
    page.click("#close")
    expect(page.locator("#details")).to_be_hidden()


def open_trial(page, trial_id):
    page.locator(f"#trials tr[data-key='{trial_id}']").click()
    expect(page.locator("#details-title")).to_contain_text(f"Trial {trial_id} ")


def test_copied_params_are_the_trials_own_with_their_nesting_and_types(page, study):
    assert repr(copied(page, "best")) == repr(study.best.params) == repr(PARAMS)
    open_trial(page, 2)
    assert repr(copied(page, "facts")) == repr(study.trials[2].params)
    expect(page.locator("#facts")).to_contain_text(str(PARAMS["seed"]))
    close(page)


def test_a_long_traceback_keeps_its_first_cause_and_its_last(page):
    open_trial(page, 3)
    for text in ("KeyError: 'the first cause", "direct cause", "RuntimeError: the last error"):
        expect(page.locator("#traceback")).to_contain_text(text)
    close(page)


def test_a_forecasts_line_opens_its_trial_and_an_infeasible_curve_is_named(page):
    assert set(drawn(page, "progress", "infeasible")["customdata"]) == {1}
    graph = page.locator("[data-plot=curves] .graph")
    middle = graph.evaluate(MIDDLE_OF_A_LINE, "stopped heading")
    graph.locator(".nsewdrag").click(position=middle)
    expect(page.locator("#details-title")).to_contain_text("Trial 2 ")
    close(page)


def test_small_costs_and_times_keep_their_digits(page, study):
    expect(page.locator("#counts")).to_contain_text("cost 1e-8")
    expect(page.locator("#trials tr.best")).to_contain_text("4e-9")
    [brief] = study.add_all(
        [{"params": PARAMS, "value": {"loss": 9, "size": 1}, "run_time": 4.2e-4}]
    )
    expect(page.locator(f"#trials tr[data-key='{brief.id}']")).to_contain_text("0.00042 s")


def test_an_earlier_study_is_named_with_its_trust(page, study):
    expect(page.locator("#counts")).to_contain_text("the earlier study “pilot”")
    expect(page.locator("[data-plot=trust] .ytick")).to_have_text("pilot")
    trust = f"{study.prior_trust()['pilot']:.2f}"
    expect(page.locator("[data-plot=trust] .bartext")).to_have_text(trust)


def test_a_study_that_is_gone_is_not_shown_as_live(browser, tmp_path):
    folder = tmp_path / "study"
    lgp.Study({"x": [1, 2]}, direction="minimize", directory=folder).add({"x": 1}, 0.5)
    with served(folder) as url, visiting(browser, url, refusals=None) as page:

        def expect_badge(text):
            expect(page.locator("#connection")).to_have_text(text)

        settled(page)
        for gone in (folder, folder / "journal.jsonl"):
            aside = gone.rename(tmp_path / "aside")
            expect_badge("error")
            expect(page.locator("#problem")).to_contain_text("has been deleted or moved")
            aside.rename(gone)
            expect_badge("live")
            expect(page.locator("#counts .complete strong")).to_have_text("1")
        (folder / "settings.yaml").unlink()
        expect(page.locator("#notices")).to_contain_text("settings.yaml is gone")
        shutil.rmtree(folder)
        page.reload()
        expect(page.locator("#problem")).to_contain_text("has been deleted or moved")
