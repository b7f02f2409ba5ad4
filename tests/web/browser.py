"""Chromium on a page. Leaving it fails on a console error or a request to another host."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.lab import PATIENCE_S
from tests.needs import program

HOSTILE = "../<img src=x onerror=alert(1)>&\"'#?%2F"
SPECTRUM = "document.querySelector('.spectrum')"

expect.set_options(timeout=1000 * PATIENCE_S)


@contextmanager
def browsing(url, expected=(), **options):
    # Not a fixture: Playwright's own event loop must be gone before the next asynchronous test.
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, faults, requested = browser.new_page(**options), [], []
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda request: requested.append(request.url))
        page.on("websocket", lambda feed: requested.append(feed.url.replace("ws", "http", 1)))
        page.goto(url)
        yield page
        browser.close()
    faults = [each for each in faults if not any(text in each for text in expected)]
    assert not faults, faults
    origin = re.match(r"http://[^/]+/", url)[0]
    elsewhere = [each for each in requested if not each.startswith((origin, "data:"))]
    assert not elsewhere, elsewhere


def holds(page, expression, argument=None):
    """Playwright's own wait evaluates text in the page, which its security policy forbids."""
    for _ in range(10 * PATIENCE_S):
        if value := page.evaluate(f"argument => {expression}", argument):
            return value
        page.wait_for_timeout(100)
    raise AssertionError(f"never true: {expression}")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)
