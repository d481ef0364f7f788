import base64
import sys
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from epsfastrom.diagnostics import write_report
from epsfastrom.results.verdict import headline, summary_html

MARKUP = '<script>alert("a & b")</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def report_of(result, folder):
    write_report(result, folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(("name", "n_figures"), [("dithered", 11), ("undithered", 6)])
def test_report_opens_with_the_verdict_and_holds_its_plots(request, tmp_path, name, n_figures):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result, open_figures = request.getfixturevalue(name), pyplot.get_fignums()
    page = report_of(result, tmp_path)
    assert page.texts.index(headline(result)) < page.texts.index("Before and after")
    assert len(page.links) == page.tags.count("figcaption") == n_figures
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[:4] == b"\x89PNG"
    assert pyplot.get_fignums() == open_figures


@pytest.mark.usefixtures("without_matplotlib")
def test_names_and_header_text_stay_text(dithered, tmp_path):
    exposures, epsf = dithered.exposures.copy(), dithered.epsf.deepcopy()
    exposures["name"] = exposures["filter"] = [MARKUP, "a\udcff.fits", "b", "c"]
    exposures["differs"][0] = True
    epsf.meta = {"instrument": MARKUP}
    result = replace(dithered, exposures=exposures, epsf=epsf, warnings=(MARKUP,))
    for page, n_places in ((report_of(result, tmp_path), 6), (Page(summary_html(result)), 2)):
        assert "script" not in page.tags
        assert sum(MARKUP in text for text in page.texts) == n_places


@pytest.mark.usefixtures("without_matplotlib")
def test_without_matplotlib_the_page_says_how_to_get_plots(dithered, tmp_path):
    page = report_of(dithered, tmp_path)
    assert not page.links
    assert page.tags.count("table") == 4
    assert any("pip install matplotlib" in text for text in page.texts)


@pytest.mark.usefixtures("without_matplotlib")
def test_existing_file_is_replaced_only_on_request(dithered, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        write_report(dithered, path)
    assert path.read_text() == "mine"
    write_report(dithered, path, overwrite=True)
    assert [item.read_bytes()[:9] for item in tmp_path.iterdir()] == [b"<!DOCTYPE"]
