"""No figure of the sources drifts, and those that do not reproduce are still said not to."""

import pytest
from figures import SECTIONS
from rebuild import as_expected
from support import ROOT


@pytest.mark.parametrize("title", SECTIONS)
def test_figures(title):
    figures = list(SECTIONS[title]())
    assert [figure for figure in figures if not as_expected(figure)] == []
    published = (ROOT / "reports" / "reproduction.md").read_text(encoding="utf-8")
    assert all(f"| {figure.what} | {figure.mark} |" in published for figure in figures)
