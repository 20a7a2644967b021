"""A study with a `Scale`, in a real headless Chromium."""

from experiments.benchmarks.timed.dashboard import served
from lazygp_jax import plots
from lazygp_jax.dashboard import report
from tests.dashboard.pages import copied, drawn, expect, settled, visiting
from tests.scales import ladders


def check_page(page, advice):
    settled(page)
    expect(page.locator("#best")).to_contain_text("have not been run at this size")
    pictures = page.locator("[data-plot=scaling]")
    expect(pictures).to_have_count(2)
    expect(pictures.first).to_contain_text("Its exponent in width is -0.5")
    expect(pictures.first.locator(".xaxislayer-above").last).to_contain_text("1024")
    assert page.inner_text("#best dd >> nth=2") == str(advice.params["width"])


def test_the_page_and_the_report_show_the_advice_and_its_picture(browser, tmp_path):
    folder = tmp_path / "study"
    advice = ladders.with_grid(ladders.study_of(directory=folder)).recommend()
    with served(folder) as url, visiting(browser, url) as page:
        check_page(page, advice)
        assert copied(page, "best") == advice.params
        legend = page.locator("[data-plot=convergence] .legendtext")
        expect(legend).to_have_text([f"width={size}" for size in ladders.SIZES])
        assert "Acquisition" not in settled(page, "model")
        assert drawn(page, "singles", "acquisition") is None
        assert drawn(page, "pairs", "best at the target")["x"] == [advice.params["lr"]]
    saved = tmp_path / "report.html"
    saved.write_text(report.render(folder), "utf-8")
    with visiting(browser, saved.as_uri()) as page:
        check_page(page, advice)


def test_the_band_holds_the_true_optimum_at_the_target():
    traces = {t.name: t for t in plots.scaling(ladders.with_grid(ladders.study_of())).data}
    assert traces["95%"].x[-1] == ladders.TARGET
    assert traces["lower"].y[-1] < ladders.best_rate(ladders.TARGET) < traces["95%"].y[-1]
