"""Real Chromium, which notes every error and every request."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

HOSTILE = """<img src=x onerror="document.title='run'"></script><b>&amp;"""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def opened(url, **options):
    """In a zone far from UTC, which must not move any time. Any error or outside request fails."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "chromium is not installed; `make test` installs it"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        page = browser.new_page(timezone_id="Asia/Tokyo", **options)
        page.errors, requests = [], []
        page.on("console", lambda m: m.type == "error" and page.errors.append(m.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.set_default_timeout(120_000)
        page.goto(url)
        yield page
        browser.close()
    assert page.errors == []
    assert [one for one in requests if not one.startswith((url, "data:", "blob:"))] == []


def item(page, title):
    return page.locator(".item").filter(has=page.get_by_role("heading", name=title, exact=True))


def undrawn(page):
    """The titles of figures in which nothing is to be seen, or that lack an axis title."""
    return page.evaluate(
        """() => [...document.querySelectorAll(".plot")].filter((plot) => {
            const marks = plot.querySelectorAll(".js-line, .point, .hm image, .js-fill");
            const axes = plot.layout?.polar || plot.querySelector("[class^=x][class$=title]");
            return !axes || ![...marks].some((mark) => mark.getBBox().width > 0);
        }).map((plot) => plot.closest(".item").querySelector("h3").textContent)"""
    )


def cut_off(page):
    """The titles of tables that are wider than their place, once all are unfolded."""
    return page.evaluate(
        """() => {
            document.querySelectorAll("details").forEach((one) => (one.open = true));
            return [...document.querySelectorAll(".scroll")]
                .filter((table) => table.scrollWidth > table.clientWidth)
                .map((table) => table.closest(".item").querySelector("h3").textContent);
        }"""
    )


@contextmanager
def drawn(report):
    with opened(report.as_uri(), viewport={"width": 1200, "height": 900}) as page:
        page.wait_for_selector("body[data-drawn]")
        yield page
