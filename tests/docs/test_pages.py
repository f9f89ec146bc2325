"""Every link leads somewhere, and the lists and versions agree with the code."""

import re
import tomllib

import pytest

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.runs.loading import shipped
from tests.docs.pages import PAGES, ROOT


def read(name):
    return (ROOT / name).read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_shipped_scenario_is_listed():
    assert not [name for name in shipped() if f"`{name}`" not in read("docs/scenarios.md")]


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: fedepo\.(\w+)$", read("docs/api.md"), re.MULTILINE)
    built_in = [kind.__name__ for kind in ALGORITHMS.values()]  # which the site's build adds
    assert sorted([*listed, *built_in]) == sorted(fedepo.__all__)


def test_the_changelog_and_the_citation_name_this_version():
    version = tomllib.loads(read("pyproject.toml"))["project"]["version"]
    assert re.findall(r"^## (.*)", read("CHANGELOG.md"), re.MULTILINE)[0] == version
    assert f"\nversion: {version}\n" in read("CITATION.cff")
