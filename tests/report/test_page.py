import re
from html.parser import HTMLParser

import pytest

import sfem
from cases import BAR, LINEAR, changed
from sfem.reliability.results import FormResult, SamplingResult
from sfem.report.summary import all_warnings, verdict
from sfem.study.toml import parse_toml

HOSTILE = r'<script>alert(1)</script> $\bad{x}$ & "q" {{ 7*7 }} ../_ 漢字'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.pieces = [], [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.pieces.append(data)


def test_the_page_is_self_contained_and_begins_with_the_answer(tmp_path):
    results = sfem.run(LINEAR)
    page = Page(sfem.write_report(results, tmp_path))
    order = ["The answer", f"{results['sampling'].pf:.3g}", "as it was understood", "side by side", "To repeat"]
    assert re.search(".*".join(order), page.text, re.DOTALL)
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert len(page.sources) == len(list((tmp_path / "figures").glob("*.png"))) == 3


def test_the_case_on_the_page_repeats_the_run(tmp_path):
    results = sfem.run(BAR, seed=4, overrides={"limit_states.stretch.max": 2.5})
    page = Page(sfem.write_report(results, tmp_path))
    case = parse_toml(next(piece for piece in page.pieces if "[model]" in piece))
    assert sfem.run(case)["sampling"].pf == results["sampling"].pf


def test_users_text_stays_text(tmp_path):
    case = changed(BAR, title=HOSTILE, units=HOSTILE, analyses={HOSTILE: {"method": "form"}, "b": {"samples": 2000}})
    for section in ("materials", "supports", "loads", "limit_states"):
        case[section] = {HOSTILE: next(iter(case[section].values()))}
    results = sfem.run(case)
    page = Page(sfem.write_report(results, tmp_path / "out"))
    assert "script" not in page.tags and page.text.count(HOSTILE) > 5
    assert "<script>" not in results._repr_html_()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_loaded_results_plot_and_give_a_page(tmp_path):
    sfem.run(BAR).save(tmp_path / "results.json")
    loaded = sfem.load_results(tmp_path)
    assert "The answer" in Page(sfem.write_report(loaded, tmp_path)).text
    assert sfem.plot(loaded, tmp_path / "all.svg").axes[0].get_xlabel().startswith("failure probability")
    assert sfem.plot(loaded["sampling"])._repr_png_().startswith(b"\x89PNG")


def results_of(**analyses):
    return sfem.Results(analyses=analyses, fields={}, model={}, case={}, seed=0, versions={})


def sampled(pf, width, **others):
    return SamplingResult(method="monte_carlo", pf=pf, pf_interval=(pf - width, pf + width), **others)


def test_the_answer_is_the_tightest_estimate_that_is_not_raw():
    form = FormResult(method="form", pf=1e-3)
    results = results_of(form=form, raw=sampled(1e-3, 1e-6, raw=True), wide=sampled(1e-3, 3e-4), ok=sampled(1e-3, 1e-4))
    assert verdict(results) == "ok" and not all_warnings(results)


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ({"a": sampled(1e-3, 1e-4), "b": sampled(2e-3, 1e-4)}, "disagree"),
        ({"a": sampled(3e-3, 1e-4), "b": FormResult(method="form", pf=1e-3)}, "3 times too low"),
        ({"b": FormResult(method="form", pf=1e-3)}, "no error bar"),
    ],
)
def test_a_doubtful_answer_is_flagged(analyses, words):
    assert words in " ".join(all_warnings(results_of(**analyses)))
