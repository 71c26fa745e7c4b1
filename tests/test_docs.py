"""Every link in the README and the manual leads to a file, and to a heading in it."""

import re
from collections import Counter

import pytest
from launch import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = re.compile(r"\]\(([^)\s]+)\)")


def without_code_blocks(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them: lower case, hyphens for spaces, no punctuation, repeats numbered."""
    seen = Counter()
    for heading in re.findall(r"(?m)^#+ (.*)$", without_code_blocks(page)):
        name = re.sub(r"[^\w\- ]", "", LINK.sub("", heading).strip().lower()).replace(" ", "-")
        yield f"{name}-{seen[name]}" if seen[name] else name
        seen[name] += 1


def links(page):
    """Those within the project."""
    prose = re.sub(r"`[^`\n]*`", "", without_code_blocks(page))
    return [target for target in LINK.findall(prose) if "://" not in target]


def broken_links(page):
    for target in links(page):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            yield target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_readme_links_to_every_page():
    linked = {ROOT / target.partition("#")[0] for target in links(PAGES[0])}
    assert set(PAGES[1:]) <= linked


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## `result.json`, in full\n```\n# comment\n```\n"
        "[a](#resultjson-in-full) [b](page.md#comment) ![c](absent.png) `x[0](y)`\n"
    )
    assert list(broken_links(page)) == ["page.md#comment", "absent.png"]
