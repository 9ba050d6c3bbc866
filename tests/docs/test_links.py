"""Each link within the project leads to a file and a heading, and each page is listed."""

import re
import tomllib

import pytest

from tests.support.manual import PAGES, ROOT


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    return [each for each in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in each]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def leads_somewhere(link, page):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    return target.is_file() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_link_is_broken(page):
    assert [link for link in links(page) if not leads_somewhere(link, page)] == []


def test_the_site_and_the_readme_list_every_page_in_one_order():
    _, *groups = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]["nav"]
    listed = [page for group in groups for pages in group.values() for page in pages]
    assert links(ROOT / "README.md")[-len(listed) - 1 :] == [*listed, "LICENSE"]
    assert {ROOT / page for page in ["README.md", *listed]} == set(PAGES)
