import base64
import math
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from answer_cases import random_surrogate, result_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mlls_fem as ml
from mlls_fem.report import write_report

pytestmark = pytest.mark.filterwarnings("error")

SURROGATE = random_surrogate({"E": ml.Uniform(1, 3), "f": ml.Normal()}, ml.IndexSet.tensor([2, 1]))


class Page(HTMLParser):
    """The tags and the words of some HTML, and the words in its images."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            source = dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,")
            self.images.append(" ".join(ElementTree.XML(base64.b64decode(source)).itertext()))

    def handle_data(self, data):
        self.text += f"{data} "


def report(result, folder):
    write_report(result, folder / "report.html")
    html = (folder / "report.html").read_text("utf-8")
    assert not re.search(r"https?:|href=|url\(", html)
    return Page(html)


def test_the_report_has_its_parts_in_order_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\bad{$ 温度", "a\0b"]
    surrogate = random_surrogate(
        dict.fromkeys(names, ml.Uniform()), ml.IndexSet.total_degree(3, 2), ["<i>Q</i>"]
    )
    result = result_of(surrogate, notes=("<u>note</u>",), message="<s>", method="<q>")
    page = report(result, tmp_path)
    parts = ["Converged", f"{surrogate.mean[0]:.8g}", "8.00e-04", "distribution", "Sobol"]
    parts += ["Response curves", "error split", "Convergence", "unknowns", "an estimate"]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    # 1,000 samples at 1,250 / 78 each, against a work of 3,750.
    assert "about 4.3 times less" in page.text
    assert len(page.images) == 5
    for name in (*names[:2], r"a\x00b"):
        assert name in page.text and name in page.images[1]
    for each in (page, Page(result._repr_html_())):
        assert "<i>Q</i>" in each.text
        assert not each.tags & {"script", "i", "u", "s", "q"}


@pytest.mark.parametrize("estimate", [None, math.inf])
def test_a_missed_tolerance_without_an_estimate_is_said_plainly(tmp_path, estimate):
    constant = random_surrogate([ml.Uniform()], ml.IndexSet.total_degree(1, 0))
    unknown = {"error_estimate": estimate, "mesh_error": estimate, "history": (), "levels": ()}
    result = result_of(constant, status="walltime", failures=2, **unknown)
    for text in (str(result), report(result, tmp_path).text):
        assert "NOT CONVERGED: the time ran out" in text
        assert "skipped" in text and not re.search(r"\b(inf|nan|None)\b", text)


def test_many_outputs_of_dependent_inputs_get_a_bounded_report(tmp_path):
    disc = ml.Density(lambda y: (y**2).sum(axis=1) <= 1, [(-1, 1), (-1, 1)])
    outputs = [f"u{k}" for k in range(100)]
    result = result_of(random_surrogate(disc, ml.IndexSet.total_degree(2, 2), outputs), history=())
    page = report(result, tmp_path)
    assert len(page.images) < 10
    assert "u99" in page.text and "need independent inputs" in page.text
    assert "(80 more)" in str(result)


def test_the_text_has_the_levels_and_then_the_answer():
    rows = [line.split() for line in str(result_of(SURROGATE)).splitlines()]
    assert rows[0] == ["level", "unknowns", "terms", "samples", "solves", "seconds"]
    assert rows[1] == ["0", "25", "400", "1,000", "1,250", "0.250"]
    assert_allclose(np.array(rows[6][1:], dtype=float), [SURROGATE.mean, SURROGATE.std, 8e-4], 1e-5)


def test_the_response_curve_is_the_mean_over_the_other_inputs():
    ax = ml.plots.response(SURROGATE, "E", ax=Figure().subplots())
    y, curve = ax.lines[-1].get_data()
    # The surrogate is linear in f, whose mean is 0.
    assert_allclose(curve, SURROGATE({"E": y, "f": 0}))


def test_the_density_has_unit_mass_and_the_bars_are_the_sobol_indices():
    heights, edges, _ = ml.plots.density(SURROGATE, ax=Figure().subplots()).patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.003)
    _, totals = ml.plots.sobol(SURROGATE, ax=Figure().subplots()).containers
    assert_allclose(totals.datavalues, sorted(SURROGATE.sobol().total, reverse=True))
