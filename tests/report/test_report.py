import html
import re
from base64 import b64decode
from xml.etree import ElementTree

import pytest

import projsel as ps
from tests.references import conjugate_reference, simulated


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    name = r"<script>$\frac$</script>"
    data = simulated().rename(columns={"x": name}).assign(g=lambda d: "$_{<b>" + d.g + "$")
    sel = ps.select(conjugate_reference(f"y ~ `{name}` + z + (1 | g)", data), n_draws=40, seed=1)
    sel.infer(1)
    sel.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert sel.project().formula in html.unescape(page[:600])
    for shown in (page, sel._repr_html_(), sel.project()._repr_html_()):
        assert "<script" not in shown
        assert "<b>" not in shown
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    assert all(part in page for part in ("Stability", "Pareto k", "naive p value", "seed", "numba"))


def test_a_report_says_when_no_size_qualifies(mixed, tmp_path):
    ps.select(mixed, max_terms=1, validate_search=False, n_draws=20).report(
        tmp_path / "report.html"
    )
    assert "No size qualifies" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("error:Glyph")
def test_pictures_hold_any_script_and_no_control_characters(tmp_path):
    data = simulated().assign(g=lambda d: "東京\x01" + d.g)
    sel = ps.select(conjugate_reference("y ~ x + (1 | g)", data), n_draws=40, seed=1)
    sel.report(tmp_path / "report.html")
    pictures = re.findall(r'base64,([^"]*)', (tmp_path / "report.html").read_text("utf-8"))
    texts = ["".join(ElementTree.fromstring(b64decode(each)).itertext()) for each in pictures]
    assert any("東京g3" in text for text in texts)
