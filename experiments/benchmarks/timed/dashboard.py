"""How soon the dashboard shows a large study, in Chromium."""

from __future__ import annotations

import contextlib
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from experiments.benchmarks.timed.stopwatch import refuse_cpu_time, seconds
from experiments.benchmarks.timed.storage import filled, objective
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError
from lazygp_jax import extras

_PATIENCE_MS = 120_000
_LAPTOP = {"width": 1366, "height": 768}
_CONVERGENCE = "#progress > :first-child[aria-busy=false] .point"
_SLICE = "#singles > :first-child[aria-busy=false] .point"
_QUIET = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def chromium_path() -> str | None:
    return next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )


@contextlib.contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium_path(), args=_QUIET)


@contextlib.contextmanager
def served(directory: Path) -> Iterator[str]:
    """The URL of `lazygp web` on the directory."""
    command = [sys.executable, "-m", "lazygp_jax.cli", "web", "-C", str(directory), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout is not None
            yield re.findall(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


def _await_paint(page: Any, selector: str) -> None:
    page.wait_for_function(
        "css => !!document.querySelector(css)", arg=selector, timeout=_PATIENCE_MS
    )
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))")


def _until_painted(page: Any, selector: str, action: Callable[[], object]) -> float:
    """Seconds from the action until such an element is on the screen."""
    return seconds(action) + seconds(_await_paint, page, selector)


def _visit(browser: Any, url: str) -> list[float]:
    """Seconds until the table and the plot show with nothing cached, and the plot on a reload."""
    with browser.new_context(viewport=_LAPTOP) as context:
        page = context.new_page()
        table = _until_painted(page, "td", lambda: page.goto(url, wait_until="commit"))
        plot = table + _until_painted(page, _CONVERGENCE, lambda: None)
        return [table, plot, _until_painted(page, _CONVERGENCE, page.reload)]


def _overview(browser: Any, directory: Path, n: int, repeats: int) -> str:
    filled(n, directory)
    start = time.perf_counter()
    with served(directory) as url:
        ready = time.perf_counter() - start
        visits = [_visit(browser, url) for _ in range(repeats)]
    table, plot, again = map(statistics.median, zip(*visits, strict=True))
    return (
        f"the server starts in {ready:.1f} s; summary and table {table:.2f} s, "
        f"plot {plot:.2f} s, plot on a reload {again:.2f} s"
    )


def _slice(browser: Any, directory: Path, n: int, repeats: int) -> str:
    filled(n, directory).optimize(objective, repeats, progress=False)
    with served(directory) as url:
        page = browser.new_page(viewport=_LAPTOP)
        cold = _until_painted(page, _SLICE, lambda: page.goto(f"{url}?view=model"))
        times = []
        for _ in range(repeats):  # each a new moment, so that no answer is remembered
            page.wait_for_selector("[aria-busy=true]", state="detached", timeout=_PATIENCE_MS)
            times.append(_until_painted(page, _SLICE, lambda: _step_back(page)))
    return f"{statistics.median(times):.2f} s warm ({cold:.1f} s cold)"


def _step_back(page: Any) -> None:
    before = page.text_content("#moment")
    page.click("#earlier")
    page.wait_for_function(
        "text => document.getElementById('moment').textContent != text", arg=before
    )


def times(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    extras.require("dev", "playwright")
    if chromium_path() is None:
        raise UsageError("This needs chromium or google-chrome on PATH.")
    views = {"the overview": _overview, "a slice": _slice}

    def run(view: str, n: int) -> Run:
        with tempfile.TemporaryDirectory() as folder, chromium() as browser:
            return {"time": views[view](browser, Path(folder) / "study", n, config.repeats)}

    runs = session.map(run, view=["the overview"], n=config.overview_trials)
    runs += session.map(run, view=["a slice"], n=[config.slice_trials])
    rows = [[f"{each['view']} of {each['n']:,} trials", each["time"]] for each in runs]
    return Report({"dashboard": Table("Until it is painted.", ["what is shown", "time"], rows)})
