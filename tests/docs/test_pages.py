"""The manual hangs together."""

import re

import pytest

from harness.daemons import run_command
from harness.postgres import ROOT

README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in README.read_text()] == []


def test_every_flag_of_serve_is_described():
    flags = set(re.findall(r"^ {6}(--[a-z0-9-]+)", run_command("serve", "--help").stdout, re.MULTILINE))
    manual = "".join(page.read_text() for page in PAGES)
    assert "--dsn" in flags
    assert flags - set(re.findall(r"--[a-z0-9-]+", manual)) == set()
