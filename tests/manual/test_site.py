"""The manual's length, the links to it, and the site that is built from it."""

import re
import subprocess
import sys

import pytest

from tests.support.browser import open_page
from tests.support.manual import DOCS, PROJECT

MAX_WORDS = 24_000
NAMING_PAGES = ("kerbwatch", "config", "systemd", "benchmarks")


def test_the_manual_stays_short():
    words = {page: len(page.read_text().split()) for page in DOCS.rglob("*.md")}
    assert sum(words.values()) <= MAX_WORDS


def test_every_page_that_the_code_and_the_readme_name_exists():
    files = [file for folder in NAMING_PAGES for file in (PROJECT / folder).rglob("*")]
    named = {
        (name, file.relative_to(PROJECT).as_posix())
        for file in [PROJECT / "README.md", PROJECT / "Makefile", *files]
        if file.is_file() and file.suffix != ".pyc"
        for name in re.findall(r"docs/[\w/-]+\.(?:md|png)", file.read_text(errors="replace"))
    }
    assert ("docs/proven.md", "README.md") in named
    assert sorted((name, where) for name, where in named if not (PROJECT / name).exists()) == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The built site. A broken link or anchor, or a page left out of the menu, fails the build."""
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(build, cwd=PROJECT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_no_page_loads_anything_from_another_host(site):
    pages = list(site.rglob("*.html"))
    assert site / "reference/commands.html" in pages
    remote = re.compile(r"<(?:script|link|img|iframe)[^>]+(?:src|href)=\"(?:https?:)?//[^>]*")
    assert [found for page in pages for found in remote.findall(page.read_text())] == []


def test_the_search_finds_a_key_when_the_site_is_opened_as_a_file(site):
    with open_page((site / "index.html").as_uri(), within=site.as_uri()) as page:
        page.get_by_role("textbox", name="Search").press_sequentially("stuck_after")
        page.locator(".md-search-result a[href*='station-file.html']").last.click()
        page.wait_for_url("**/station-file.html*#instrumentsname")
