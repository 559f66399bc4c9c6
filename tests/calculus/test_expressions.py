import math
import pickle
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression, check_name


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a**2 + 2**-1", -8.5),
        ("2**3**2", 512),
        ("min(4, a, 5, 7, 9) + max(1, 2) + MAX(a)", 8),
        ("where(1 < a <= 3 and not a == 2, 10, 20)", 10),
        ("a < 0 or a > 9 or a != 3", 0),
        ("sqrt(a*a) * cos(pi) \N{MINUS SIGN}\n abs(-1)", -4),
        ("lambda * yield + \N{MICRO SIGN}", 15),
    ],
)
def test_values(text, value):
    names = {"a": 3.0, "lambda": 2.0, "yield": 7.0, "\N{MICRO SIGN}": 1.0}
    assert pickle.loads(pickle.dumps(Expression(text))).evaluate(names) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "only numbers"),
        ("a.real", "only numbers"),
        ("open(a)", "unknown function"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("a^2", r"\*\*"),
        ("0,05 * a", "point"),
        ("1,5 * a", "point"),
        ("exp(1,5)", "point"),
        ("2 a", "product"),
        ("a % 2", "operators"),
        ("a # + b", "comment"),
        ("1e999", "too large"),
        ("", "cannot read"),
        ("(" * 500 + "a" + ")" * 500, "nest"),
        ("-" * 50_000 + "a", "nest"),
        ("a+" * 20_000 + "a", "nest"),
        ("a" * 200_000, "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expressions_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression(text)


def test_a_long_sum_and_a_huge_power_are_quick():
    assert Expression("+".join(["a"] * 1500)).evaluate({"a": 2.0}) == 3000
    assert Expression("9**9**9**9").evaluate({}) == np.inf


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'young'"):
        Expression("2 * yuong").evaluate({"young": 1.0, "x": 0.0})


def test_a_condition_on_nan_is_nan_but_a_branch_not_taken_is_harmless():
    a = {"a": np.array([-1.0, 4.0])}
    np.testing.assert_equal(Expression("where(sqrt(a) > 1, 1, 2)").evaluate(a), [np.nan, 1])
    value, slopes = Expression("where(a > 0, sqrt(a), -a)").derivatives(a, ["a"])
    np.testing.assert_equal((value, slopes["a"]), ([1, 2], [-1, 0.25]))


def test_comparisons_can_forgive_round_off():
    x = {"x": np.array([0.1 + 0.2, 0.4])}
    np.testing.assert_equal(Expression("x == 0.3").evaluate(x, tolerance=1e-9), [1, 0])
    np.testing.assert_equal(Expression("x > 0.3").evaluate(x, tolerance=1e-9), [0, 1])


@given(st.floats(0.2, 1.2), st.floats(0.2, 1.2))
def test_derivatives_match_differences(a, b):
    formula = Expression(
        "a**b * exp(-a/b) + tan(a)*sin(b) - log(a*b)*cos(a)"
        " + sqrt(abs(a-3)) + min(a, 5, 2+b) + (a-2)**2"
    )
    slopes = formula.derivatives({"a": a, "b": b}, ["a", "b"])[1]
    for name, (da, db) in {"a": (1e-6, 0), "b": (0, 1e-6)}.items():
        rise = formula.evaluate({"a": a + da, "b": b + db}) - formula.evaluate(
            {"a": a - da, "b": b - db}
        )
        assert slopes[name] == pytest.approx(rise / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "affine"),
    [
        ("3 - 5*y + exp(y)*W/2", True),
        ("where(y > 0, W, -2*V)", True),
        ("W*V", False),
        ("1/W", False),
        ("max(W, 0)", False),
        ("where(W > 0, 1, 2)", False),
    ],
)
def test_affinity(text, affine):
    assert Expression(text).is_affine({"W", "V"}) == affine


def test_the_branches_of_a_minimum():
    assert [branch.text for branch in Expression("min(é - 1, min(lambda, 2*c))").branches()] == [
        "é - 1",
        "lambda",
        "2*c",
    ]
    assert len(Expression("min(a, b) + 1").branches()) == 1


@pytest.mark.parametrize("name", ["pi", "exp", "x", "2a", "a-b"])
def test_names_that_cannot_be_used(name):
    with pytest.raises(InputError):
        check_name(name, taken=("x",))


@pytest.mark.parametrize(
    ("text", "function"),
    [
        *(
            (f"{name}(a)", getattr(math, name))
            for name in ("log10", "log2", "log1p", "expm1", "cbrt", "asin", "acos")
        ),
        *(
            (f"{name}(a)", getattr(math, name))
            for name in ("atan", "sinh", "cosh", "tanh", "asinh", "atanh", "erf")
        ),
        *(
            (f"{name}(a)", getattr(math, name))
            for name in ("erfc", "gamma", "radians", "degrees", "floor", "ceil")
        ),
        ("acosh(1 + a)", lambda a: math.acosh(1 + a)),
        ("atan2(a, a*a - 1)", lambda a: math.atan2(a, a * a - 1)),
        ("atan2(0,1) + hypot(a, 1 - 3*a)", lambda a: math.hypot(a, 1 - 3 * a)),
        ("pow(a, 2*a)", lambda a: a ** (2 * a)),
        ("a * sign(-a)", lambda a: -a),
        ("normal_cdf(a)", NormalDist().cdf),
        ("normal_quantile(a)", NormalDist().inv_cdf),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_function_and_its_derivative(text, function):
    for a in (0.1, 0.45, 0.9):
        value, slopes = Expression(text).derivatives({"a": a}, ["a"])
        assert value == pytest.approx(function(a), rel=1e-12)
        assert slopes["a"] == pytest.approx(
            (function(a + 1e-6) - function(a - 1e-6)) / 2e-6, rel=1e-6
        )


def test_a_variable_may_have_a_rarer_functions_name_and_is_then_never_called():
    check_name("gamma")
    assert Expression("gamma * floor").evaluate({"gamma": 18.0, "floor": 2.0}) == 36
    with pytest.raises(InputError, match=r"a product needs \*"):
        Expression("gamma(h - 1)").require(["gamma", "h"])
