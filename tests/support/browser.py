"""Real Chromium, with every error and every request recorded."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

# A user's text that would run a script or change the page if it were not escaped.
HTML_INJECTION = """<img src=x onerror="document.title='run'"></script><b>&amp;"""
_NO_BACKGROUND_TRAFFIC = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
]


@contextmanager
def open_page(url, within=None, **options):
    """Open a page. The test fails on any error in it, or any request outside `url` or `within`.

    The browser's time zone is far from UTC, which must not change any time that is shown.
    """
    # The headless shell is the same engine without the desktop's parts, and starts sooner.
    names = ("chromium-headless-shell", "chromium", "chromium-browser")
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "chromium is not installed; `make test` installs it"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_NO_BACKGROUND_TRAFFIC)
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
    allowed = (within or url, "data:", "blob:")
    assert [request for request in requests if not request.startswith(allowed)] == []


def item_titled(page, title):
    """Locate the figure or table with this title."""
    return page.locator(".item").filter(has=page.get_by_role("heading", name=title, exact=True))


def saved(page, title, kind):
    """Click on an item's "PNG", "SVG" or "CSV", and return the file's name and bytes."""
    with page.expect_download() as download:
        item_titled(page, title).get_by_text(kind, exact=True).click()
    return download.value.suggested_filename, Path(download.value.path()).read_bytes()


def blank_figures(page):
    """Return the titles of figures that show no data or have no title on their x axis."""
    return page.evaluate(
        """() => [...document.querySelectorAll(".plot")].filter((plot) => {
            if (plot.closest("details:not([open])")) return false; // it is drawn when opened
            const marks = plot.querySelectorAll(".js-line, .point, .hm image, .js-fill");
            const axes = plot.layout?.polar || plot.querySelector("[class^=x][class$=title]");
            return !axes || ![...marks].some((mark) => mark.getBBox().width > 0);
        }).map((plot) => plot.closest(".item").querySelector("h3").textContent)"""
    )


def overflowing_tables(page):
    """Unfold all tables, and return the titles of those that are too wide for the page."""
    return page.evaluate(
        """() => {
            document.querySelectorAll("details").forEach((one) => (one.open = true));
            return [...document.querySelectorAll(".scroll")]
                .filter((table) => table.scrollWidth > table.clientWidth)
                .map((table) => table.closest(".item").querySelector("h3").textContent);
        }"""
    )


@contextmanager
def open_report(report):
    """Open a report's file, and wait until all its figures are drawn."""
    with open_page(report.as_uri(), viewport={"width": 1200, "height": 900}) as page:
        page.wait_for_selector("body[data-drawn]")
        yield page
