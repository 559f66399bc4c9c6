"""Each limit state's own probability, and systems of them."""

import itertools
import pickle

import numpy as np
import pytest
from hard_problems import assert_near, expected, tail
from hypothesis import given
from hypothesis import strategies as st
from known_problems import standard
from scipy import stats

import sfem
from sfem.reliability.general_system import System, cut_sets

SAMPLERS = (
    sfem.monte_carlo,
    sfem.importance_sampling,
    sfem.subset,
    sfem.line_sampling,
    sfem.directional,
    sfem.auto,
)
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)
THREE = {"a": "1e-3 * (1.5 - x1)", "b": "1e4 * (2 - x2)", "c": "1.8 - x3"}
A, B, C = tail(1.5), tail(2), tail(1.8)


pytestmark = pytest.mark.usefixtures("one_worker")


def assert_own(result, exact, slack=1.1):
    """Each interval, a little widened so that a dozen all hold, covers its limit state's Pf."""
    assert list(result.limit_states) == list(exact)
    for name, own in result.limit_states.items():
        assert own.pf_interval[0] / slack <= exact[name] <= own.pf_interval[1] * slack, name


@every_sampler
def test_each_limit_state_has_its_own_probability(sampler):
    margins = {"a": "2.2 - x1", "b": "2.5 - 0.6 * x1 - 0.8 * x2", "far": "5 + x2"}
    result = sampler(standard(margins, 2))
    assert_own(result, {"a": tail(2.2), "b": tail(2.5), "far": tail(5)})
    assert result.limit_states["b"].pf == pytest.approx(tail(2.5), rel=0.3)
    assert result.limit_states["far"].pf_interval[1] < 0.05 * result.pf


def test_a_single_limit_state_has_the_systems_probability():
    result = sfem.auto(standard("3 - x1", 1))
    assert (result.limit_states["g"].pf, result.limit_states["g"].pf_interval) == (
        result.pf,
        result.pf_interval,
    )


@every_sampler
def test_a_general_system_in_unlike_units(sampler):
    result = sampler(standard(THREE, 3), failure="a and (b or c)", target_cov=0.07)
    assert_near(result, A * (B + C - B * C))
    assert_own(result, {"a": A, "b": B, "c": C})
    assert result.details["failure"] == "a and b or a and c"


@pytest.mark.parametrize(
    ("failure", "pf"),
    [
        ("a and b", A * B),
        ("a and b and c", A * B * C),
        ("a and b or c", A * B + C - A * B * C),
        ("(a and b) or (a and c) or (b and c)", A * B + A * C + B * C - 2 * A * B * C),
        ("a or b", A + B - A * B),
    ],
)
def test_form_is_exact_for_planes(failure, pf):
    result = sfem.form(standard(THREE, 3), failure=failure)
    assert result.system.pf == pytest.approx(pf, rel=5e-3)
    assert result.system.pf_bounds[0] <= result.system.pf <= result.system.pf_bounds[1]
    assert not result.warnings
    assert f"Pf = {result.system.pf:.4g}" in result.headline().split(";")[0]


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.95])
def test_correlated_members_in_the_far_tail(rho):
    margins = {"a": "4 - x1", "b": f"3 - ({rho}) * x1 - {(1 - rho**2) ** 0.5} * x2"}
    exact = tail(4) * expected(
        lambda x: tail((3 - rho * x) / (1 - rho**2) ** 0.5), stats.truncnorm(4, 12)
    )
    assert sfem.form(standard(margins, 2), failure="a and b").pf == pytest.approx(exact, rel=5e-3)


def test_the_five_variable_parallel_system_of_the_literature():
    offsets = 2.677, 2.5, 2.323, 2.25
    model = standard(
        {f"g{i}": f"{offset} - x{i} - x{i + 1}" for i, offset in enumerate(offsets, 1)}, 5
    )
    assert sfem.form(model, failure="g1 and g2 and g3 and g4").pf == pytest.approx(
        2.13e-4, rel=0.015
    )


def test_curved_members_are_linearised_at_their_joint_point():
    model = standard({"a": "x1**2 - 8 * x2 + 16", "b": "-16 * x1 + x2 + 32"}, 2)
    result = sfem.form(model, failure="a and b")
    assert model.components(result.design_points[0].u)[0] == pytest.approx([0, 0], abs=1e-4)
    assert result.pf == pytest.approx(4.149e-5, rel=0.1)
    assert "corner" in sfem.sorm(model, failure="a and b").status


def test_members_with_two_design_points_and_members_that_never_meet():
    model = standard({"a": "2 - abs(x1)", "b": "2.5 - x2", "c": "2.5 + x2"}, 2)
    assert sfem.form(model, failure="a and b").system.pf == pytest.approx(
        2 * tail(2) * tail(2.5), rel=5e-3
    )
    assert sfem.form(model, failure="b and c").pf is None
    assert sfem.auto(model, failure="b and c", samples=500).pf == 0


def test_a_system_on_a_mesh_and_on_any_workers():
    variables = {"k": sfem.LogNormal(mean=1.0, cov=0.3), "q": sfem.LogNormal(mean=1.0, cov=0.2)}
    supports, loads = [sfem.Prescribed("left", 0.0)], [sfem.Flux("right", "q")]
    bar = sfem.Diffusion(
        sfem.box_mesh([1.0], [20]),
        conductivity="k",
        variables=variables,
        supports=supports,
        loads=loads,
    )
    model = bar.limit_state(
        {"head": sfem.Limit("value", max=2.5), "slope": sfem.Limit("gradient", max=3.0)}
    )
    variances = np.log1p([0.09, 0.04])
    exact = tail(
        (np.log(3) - (variances[0] - variances[1]) / 2) / variances.sum() ** 0.5
    )  # the second implies the first
    system = System(model, "head and slope")
    assert sfem.form(system).system.pf == pytest.approx(exact, rel=0.01)
    assert_near(one := sfem.auto(system, target_cov=0.1), exact)
    with sfem.workers(3):
        assert sfem.auto(pickle.loads(pickle.dumps(system)), target_cov=0.1).pf == one.pf


EXPRESSIONS = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner),
)


@given(EXPRESSIONS)
def test_cut_sets_have_the_truth_table_of_their_expression(text):
    sets = cut_sets(text, "abcd")
    for states in itertools.product([False, True], repeat=4):
        failed = dict(zip("abcd", states, strict=True))
        assert any(all(failed[name] for name in cut_set) for cut_set in sets) == eval(
            text, {}, failed
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a and", "at the end"),
        ("", "at the end"),
        ("a b", "before 'b'"),
        ("(a or b", "not closed"),
        ("a or b)", "before '\\)'"),
        ("a and d", "unknown limit state 'd'"),
        ("not a", "unknown limit state 'not'"),
        ("(" * 500, "too many brackets"),
        (["a"], "must be text"),
    ],
)
def test_a_bad_expression_is_refused(text, cause):
    with pytest.raises(sfem.InputError, match=f"failure: .*{cause}"):
        sfem.form(standard(THREE, 3), failure=text)


def test_names_may_be_quoted():
    assert cut_sets("'left wall' and yield", ["yield", "left wall"]) == (("yield", "left wall"),)
