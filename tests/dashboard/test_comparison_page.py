"""A study that compares methods, in a real headless Chromium."""

from experiments.benchmarks.timed.dashboard import served
from lazygp_jax.dashboard import report
from tests.comparisons import methods
from tests.dashboard.pages import expect, settled, visiting


def check_page(page):
    settled(page)
    expect(page.locator("#best")).to_contain_text("adamw")
    expect(page.locator("[data-plot=standings]")).to_contain_text("adamw leads")
    expect(page.locator("[data-plot=standings] .annotation").first).to_contain_text(
        "10 trials: lr="
    )
    expect(page.locator("[data-plot=convergence] .legendtext")).to_contain_text(
        list(methods.FLOORS)
    )
    expect(page.locator("[data-plot=budgets] .legendtext")).to_have_text(list(methods.FLOORS))
    expect(page.locator("[data-plot=sensitivity]")).to_have_count(2)


def test_the_page_and_the_report_show_the_methods(browser, tmp_path):
    folder = tmp_path / "study"
    study = methods.study_of(directory=folder)
    study.optimize(methods.noisy, 30, progress=False)
    study.confirm(methods.noisy, 1, 3, progress=False)
    with served(folder) as url, visiting(browser, url) as page:
        check_page(page)
    saved = tmp_path / "report.html"
    saved.write_text(report.render(folder), "utf-8")
    with visiting(browser, saved.as_uri()) as page:
        check_page(page)
