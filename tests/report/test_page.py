import io
import re
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import norm

import sfem
from cases import BAR, LINEAR, changed, written
from sfem.reliability.results import FormResult, SamplingResult, SystemResult
from sfem.report.inputs import input_tables
from sfem.report.progress import Tracker, progress
from sfem.report.style import encoded, new_figure, rendered, strips
from sfem.report.summary import all_warnings, target_check, verdict
from sfem.report.tables import tables
from sfem.study.results import Results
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
    order = [
        "The answer",
        f"{results['sampling'].pf:.3g}",
        "as it was understood",
        "side by side",
        "To repeat",
    ]
    assert re.search(".*".join(order), page.text, re.DOTALL)
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert len(page.sources) == len(list((tmp_path / "figures").glob("*.png"))) == 3


def test_the_case_on_the_page_repeats_the_run(tmp_path):
    results = sfem.run(BAR, seed=4, overrides={"limit_states.stretch.max": 2.5})
    page = Page(sfem.write_report(results, tmp_path))
    case = parse_toml(next(piece for piece in page.pieces if "[model]" in piece))
    assert sfem.run(case)["sampling"].pf == results["sampling"].pf


def test_users_text_stays_text(tmp_path):
    case = changed(
        BAR,
        title=HOSTILE,
        units=HOSTILE,
        analyses={HOSTILE: {"method": "form"}, "b": {"samples": 2000}},
    )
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
    assert (
        sfem.plot(loaded, tmp_path / "all.svg")
        .axes[0]
        .get_xlabel()
        .startswith("failure probability")
    )
    assert sfem.plot(loaded["sampling"])._repr_png_().startswith(b"\x89PNG")


def results_of(**analyses):
    return sfem.Results(analyses=analyses, fields={}, model={}, case={}, seed=0, versions={})


def sampled(pf, width, **others):
    return SamplingResult(
        method="monte_carlo", pf=pf, pf_interval=(pf - width, pf + width), **others
    )


def test_the_answer_is_the_tightest_estimate_that_is_not_raw():
    form = FormResult(method="form", pf=1e-3)
    results = results_of(
        form=form,
        raw=sampled(1e-3, 1e-6, raw=True),
        wide=sampled(1e-3, 3e-4),
        ok=sampled(1e-3, 1e-4),
    )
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


@pytest.mark.parametrize(
    ("result", "word"),
    [
        (sampled(1e-3, 1e-4), "met"),
        (sampled(1.3e-3, 1e-4), "not decided"),  # the estimate alone would meet it
        (sampled(1.4e-3, 1e-4), "not decided"),
        (sampled(2e-3, 1e-4), "not met"),
        (sampled(1e-3, 1e-4, pf_mesh_bounds=(5e-4, 2e-3)), "not decided"),
        (sampled(1e-3, 1e-4, raw=True), "met, unchecked"),
        (SamplingResult(method="monte_carlo", pf=0.0, pf_interval=(0.0, 3e-3)), "not decided"),
        (SamplingResult(method="monte_carlo", pf=0.0, pf_interval=(0.0, 3e-4)), "met"),
        (SamplingResult(method="monte_carlo", pf=1.0, pf_interval=(0.0, 1.0)), "not decided"),
        (FormResult(method="form", pf=1e-3), "met, unchecked"),
        (
            FormResult(
                method="form", pf=1e-3, system=SystemResult(pf=2e-3, beta=2.9, pf_bounds=(0, 1))
            ),
            "not met, unchecked",
        ),
        (FormResult(method="form", status="failed"), "not decided"),
    ],
)
def test_a_target_is_met_only_by_the_whole_interval(result, word):
    assert target_check(results_of(a=result), 3.0).word == word  # Pf = 1.35e-3


def test_the_first_screen_and_the_terminal_say_what_a_checker_asks(tmp_path, command):
    limit_states = {"margin": {"g": "R - S"}, "weak": {"g": "R - 7"}}
    case = changed(
        LINEAR,
        author="Design office",
        target_beta="b",
        definitions={"b": 3.8},
        limit_states=limit_states,
    )
    _, printed = command("run", written(tmp_path, case), "--out", tmp_path)
    first, _, rest = Page(tmp_path / "report.html").text.partition("as it was understood")
    for words in ("R - S <= 0", "3.8 is not met", "Each limit state", "weak"):
        assert words in first and words in printed
    assert "Design office" in first and re.search(r"20\d\d-\d\d-\d\d", first)
    assert rest.partition("The case as a file")[0].count("1.5") == 1  # the std of R


def test_the_inputs_state_the_water_and_kh_once():
    case = {"model": {"type": "collapse", "kh": 0.1}, "water": {"table": 7.0}}
    facts = {"Model": "collapse", "Water": "a table at level 7", "kh": "0.1"}
    model, water = input_tables(
        Results(analyses={}, fields={}, model=facts, case=case, seed=0, versions={})
    )
    assert model.cells() == [["Model", "collapse"], ["Kh", "0.1"]]
    assert water.cells() == [["table", "7"], ["as understood", "a table at level 7"]]


def test_tables_hold_one_kind_of_thing_in_a_column():
    analyses = {
        "mean": {"method": "mean_value"},
        "spread": {"method": "moments"},
        **LINEAR["analyses"],
    }
    limit_states = {"margin": {"g": "R - S"}, "weak": {"g": "R - 7"}}
    found = tables(sfem.run(changed(LINEAR, analyses=analyses, limit_states=limit_states)))
    form, sampling = found["Probabilities"]
    assert form["95% interval, low"] is None and sampling["95% interval, low"] < sampling["Pf"]
    assert form["Pf"] > 1.5 * norm.sf(2)  # of both design points
    assert [row["Pf"] for row in found["Each limit state"]] == pytest.approx(
        [norm.sf(2)] * 4, rel=0.15
    )
    for rows in found.values():
        assert all(row.keys() == rows[0].keys() for row in rows)
        assert all(len({type(row[name]) for row in rows} - {type(None)}) == 1 for name in rows[0])
    assert len(found["Samples"]) == 10_000


def test_any_method_gives_a_report_for_a_model_built_in_python(tmp_path):
    model = sfem.Function(lambda R: R - 7, {"R": sfem.Normal(mean=10, std=1.5)})
    form, sampled = sfem.form(model), sfem.monte_carlo(model, samples=500)
    text = Page(
        sfem.write_report(form, tmp_path, title="A tie", author="Design office", target_beta=1.5)
    ).text
    assert all(
        words in text
        for words in ("A tie", "Design office", "2.000", "met, unchecked", "Variable R")
    )
    assert "monte_carlo, 500 model runs" in Page(sfem.write_report([form, sampled], tmp_path)).text
    assert (
        "Quantiles"
        in Page(sfem.write_report({"spread": sfem.moments(model, samples=500)}, tmp_path)).text
    )
    assert (tmp_path / "samples-spread.csv").exists()
    for wrong in (model, [], {"a": 1}):
        with pytest.raises(sfem.InputError):
            sfem.write_report(wrong, tmp_path)


def test_the_progress_bar_gives_the_running_pf_and_the_time_left():
    lines, now = [], [0.0]
    tracker = Tracker(lambda text, share: lines.append((text, share)), clock=lambda: now[0])
    with tracker.stage("best"):
        tracker.expect(4000)
        tracker.estimate(1.234e-3)
        now[0] = 60.0
        tracker.advance(1000)
    assert lines[-1] == ("best: 1,000 of 4,000, Pf 0.00123, 3 min left", 0.25)


def test_a_notebook_gets_the_progress_bar_as_html(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/html"]))
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    )
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle)
    )
    monkeypatch.setattr("sfem.report.progress._REDRAW_SECONDS", 0)
    with progress():
        sfem.run(changed(LINEAR, analyses={"<b>": {"method": "monte_carlo", "samples": 20_000}}))
    assert any(
        re.match(r'<progress value="0\.\d+"></progress> &lt;b&gt;.* of 20,000, Pf 0\.0', each)
        for each in shown
    )
    assert shown[-1] == ""


def test_a_tall_figure_is_cut_between_its_panels_and_loses_nothing():
    figure, panels = new_figure(3, height=7.5)
    for axes in panels:
        axes.set(title="above", xlabel="below")
    image = rendered(figure)
    pieces = [imread(io.BytesIO(encoded(each))) for each in strips(figure, image)]
    assert len(pieces) == 3 and all((piece[[0, -1]] == 1).all() for piece in pieces)
    np.testing.assert_array_equal(np.vstack(pieces), imread(io.BytesIO(encoded(image))))


@pytest.mark.parametrize("on_error", ["safe", "fail", "bracket"])
def test_a_model_that_never_answers_gives_no_answer_and_meets_no_target(on_error):
    blank = {
        "model": {"type": "formula", "on_error": on_error},
        "limit_states": {"m": {"g": "sqrt(-1 - R**2) - S"}},
    }
    results = sfem.run(LINEAR | blank, only="sampling")
    assert verdict(results) is None and target_check(results, 2.0).word == "not decided"
    assert not any("its sign" in each for each in all_warnings(results))


def test_the_advice_names_the_mesh_where_its_bounds_hold_the_target():
    def advice(**fields):
        return target_check(results_of(a=sampled(1.3e-3, 1e-4, **fields)), 3.0).sentence

    assert "More samples would narrow" in advice() and "More samples" in advice(
        pf_mesh_bounds=(1.28e-3, 1.32e-3)
    )
    assert "max_cells" in advice(pf_mesh_bounds=(5e-4, 2e-3))
    assert "no upper bound" in advice(pf_mesh_bounds=(5e-4, 1.0))


def test_a_target_is_not_decided_by_samplers_that_contradict_each_other():
    check = target_check(results_of(tight=sampled(1e-5, 1e-7), wide=sampled(1e-3, 2e-4)), 3.8)
    assert check.word == "not decided" and "'wide' says the opposite" in check.sentence
    assert (
        "9 samples had no answer"
        in target_check(results_of(a=sampled(0.1, 0.1, invalid_samples=9)), 3.8).sentence
    )


def test_the_inputs_give_the_moments_and_characteristic_value_that_follow_from_a_variables_keys():
    wind = {
        "distribution": "gumbel",
        "location": 1.0,
        "scale": 0.5,
        "maximum_of": "n",
        "characteristic": 0.98,
    }
    case = LINEAR | {"definitions": {"n": 50}, "variables": LINEAR["variables"] | {"S": wind}}
    [table] = (
        each for each in input_tables(sfem.run(case, only="form")) if each.title == "Variables"
    )
    mean, std, fractile = (
        1 + (np.log(50) + np.euler_gamma) / 2,
        np.pi / np.sqrt(24),
        1 - np.log(-np.log(0.98)) / 2,
    )
    expected = f"mean {mean:.5g}, std {std:.4g}; characteristic value {fractile:.5g}"
    assert [row["as understood"] for row in table.rows] == [None, expected]


def test_a_frames_design_values_begin_with_the_member_that_matters_most():
    strength = sfem.Normal(mean=100, std=20)
    frame = sfem.Frame.rectangular(
        span=4,
        storey_height=3,
        column_strength=strength,
        beam_strength=500,
        horizontal_load=sfem.Normal(mean=80, std=1),
        bending_stiffness=1e5,
        softening_rotation=1e3,
    )
    names = [row["variable"] for row in tables(frame.form())["Design values"]]
    assert names[0].startswith("column") and names[-1].startswith("horizontal load")
