"""Reports of models that were built in Python."""

import html
import inspect
import re
from functools import partial

import numpy as np
import pytest
from hard_problems import assert_near
from scipy.stats import norm

import sfem
from cases import LINEAR
from sfem.report.scripted import as_results
from sfem.report.summary import counted_as_failure

VARIABLES = {"R": sfem.Normal(mean=10, std=1.5), "S": sfem.Normal(mean=5, std=2)}
MARGIN = sfem.Formula({"one": "R - S", "two": "R - 4"}, VARIABLES)


def piles(load=400.0):
    clay = sfem.RandomField(sfem.Normal(mean=20, std=4), sfem.Exponential(length=1.0))
    return sfem.Piles(
        piles={"shaft": sfem.Pile(diameter=1.0, length=10.0)},
        layers={"clay": sfem.Layer(top=0.0, bottom=30.0, cohesion=clay)},
        variables={"P": sfem.Normal(mean=load, std=50.0)},
        limit_states={"bearing": "shaft - P"},
    )


def bar(young):
    pull = sfem.Traction("right", (sfem.Gumbel(location=1.0, scale=0.1), 0))
    model = sfem.PlaneStress(
        sfem.box_mesh([2, 1], [2, 1]),
        young=young,
        poisson=0.3,
        supports=[sfem.Fixed("left")],
        loads=[pull],
    )
    return model.exceeds("displacement_x", 3.0)


def updated():
    return sfem.update(
        MARGIN, {"proof": sfem.Observation(MARGIN.quantity("R - 9"))}, target_cov=0.2
    )


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (
            MARGIN,
            sfem.Formula({"one": "2 * R - S", "two": "R - 4"}, VARIABLES),
            "what is counted as failure",
        ),
        (MARGIN, sfem.System(MARGIN, "one and two"), "what is counted as failure"),
        (
            sfem.Formula("R - S", VARIABLES),
            sfem.Formula("R - S", VARIABLES, correlations={("R", "S"): 0.5}),
            "correlations",
        ),
        (
            sfem.Function(lambda R, S: R - S, VARIABLES),
            sfem.Function(lambda R, S: 2 * R - S, VARIABLES),
            "functions",
        ),
        (bar(1.0), bar(1.1), "materials"),
    ],
)
def test_one_models_pf_is_never_reported_as_anothers(first, second, words, tmp_path):
    with pytest.raises(sfem.InputError, match=f"different models.*{words}"):
        sfem.write_report([sfem.form(first), sfem.form(second)], tmp_path)


def test_an_updated_pf_says_so_and_stands_alone():
    after = updated()
    assert counted_as_failure(as_results(after)).endswith("given what was observed (proof)")
    r = np.linspace(9, 20, 4001)
    exact = np.trapezoid(norm.pdf(r, 10, 1.5) * norm.sf(r, 5, 2), r) / norm.sf(9, 10, 1.5)
    assert_near(after, exact)
    with pytest.raises(sfem.InputError, match="their observations"):
        as_results([sfem.form(MARGIN), after])


def test_the_means_and_a_rebuilt_model_may_join_a_report():
    system = as_results([sfem.mean_value(MARGIN), sfem.form(MARGIN, failure="one and two")])
    assert system.model["Failure"].startswith("one and two")
    model = as_results([sfem.form(bar(1.5)), sfem.sorm(bar(1.5))]).model
    assert model["Material material"].startswith("young = 1.5, poisson = 0.3")
    assert model["Variable traction_x"].endswith("mean 1.0577, std 0.1283")


def test_form_and_a_sampler_of_piles_share_a_report_that_gives_the_inputs(tmp_path):
    model = piles()
    page = sfem.write_report([model.form(), sfem.auto(model.limit_state, target_cov=0.2)], tmp_path)
    text = html.unescape(re.sub(r"<[^>]+>", " ", page.read_text("utf-8")))
    assert "diameter = 1, length = 10" in text and "normal(mean=20, std=4); exp(" in text


def test_a_footings_sampler_carries_its_known_bias_once():
    soil = {"breadth": 2.0, "unit_weight": 18.0, "cohesion": 20.0, "load": 1000.0}
    footing = sfem.Footing(**soil, friction=sfem.Normal(mean=30, std=3))
    case = {
        "model": {"type": "footing", **soil, "friction": "phi"},
        "variables": {"phi": {"distribution": "normal", "mean": 30, "std": 3}},
        "analyses": {"mc": {"method": "monte_carlo", "samples": 100}},
    }
    methods = partial(sfem.monte_carlo, samples=100), sfem.form, sfem.sorm
    for result in (
        *(method(footing.limit_state) for method in methods),
        footing.form(),
        sfem.run(case)["mc"],
    ):
        assert sum("Pf is on the low side" in note for note in result.notes) == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sfem.form(MARGIN, seed=-1), "seed: must be a whole number that is not negative"),
        (lambda: sfem.auto(piles()), "not a Piles. .*limit_state"),
        (lambda: VARIABLES["R"].quantile(95), "probability: must lie from 0 to 1"),
        (lambda: bar(1.0).snapshot([0.0, 1.0]), "u: must be a point of 1 standard normal"),
        (
            lambda: sfem.sweep(LINEAR | {"definitions": {"H": 1}}, {"H": [1, 2]}),
            "Did you mean 'definitions.H'",
        ),
    ],
)
def test_ordinary_slips_are_named(call, words):
    with pytest.raises(sfem.InputError, match=words):
        call()


def test_help_shows_a_signature_that_can_be_read():
    assert len(str(inspect.signature(sfem.LogNormal))) < 600 and "numpy." not in str(
        inspect.signature(sfem.Gumbel)
    )
