"""Drives the page in a real headless Chromium."""

import ast
import contextlib

import pytest

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=90_000)


@contextlib.contextmanager
def visiting(browser, url, width=1366, refusals=0):
    """A page that must log no error and ask for nothing from elsewhere.

    The browser logs each request that the server refuses. So many are expected, or with None any.
    """
    faults, home = [], url.partition("?")[0].partition("#")[0]

    def gate(route):
        if route.request.url.startswith(home):
            return route.continue_()
        faults.append(route.request.url)
        return route.abort()

    with browser.new_context(viewport={"width": width, "height": 2000}) as context:
        context.route("**/*", gate)
        page = context.new_page()
        page.set_default_timeout(90_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(url)
        yield page
    assert refusals in (None, len(faults)) and all("400" in fault for fault in faults), faults


def settled(page, view=None):
    """The view's text, once all its plots are drawn."""
    if view:
        page.click(f"[data-view={view}]")
        page.wait_for_selector(f"#{view}:not([hidden])")  # the view before it is settled too
    page.wait_for_selector(".view:not([hidden]) .plot")
    expect(page.locator(".view:not([hidden]) [aria-busy=true]")).to_have_count(0)
    text = page.inner_text("main")
    assert "No plot" not in text
    return text


def drawn(page, container, name):
    find = "(graph, name) => graph.data.find(trace => trace.name === name)"
    return page.locator(f"#{container} .graph").first.evaluate(find, name)


def copied(page, within):
    """What Python makes of the text that "Copy params" gives."""
    page.context.grant_permissions(["clipboard-read"])
    page.locator(f"#{within} .copy").click()
    return ast.literal_eval(page.evaluate("() => navigator.clipboard.readText()"))


def column(page, place):
    return page.locator(f"#trials td:nth-child({place})").all_inner_texts()
