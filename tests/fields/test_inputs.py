"""A model's random inputs as a function of u."""

import numpy as np
import pytest
from fields.field_points import STANDARD, grid

from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature
from sfem.fields.discrete import COARSE_CELLS
from sfem.fields.inputs import RandomInputs
from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.probability.marginals import Gumbel, LogNormal

SQUARE = grid(8, 8)


KERNEL = Exponential(length=0.5)


@pytest.mark.parametrize(
    ("correlations", "words"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "contradict"),
        ({("a", "load"): 0.5}, "two different fields or two different variables"),
        ({("a", "a"): 0.5}, "two different fields"),
        ({("a", "lod"): 0.5}, "Did you mean 'load'"),
    ],
)
def test_bad_correlations_are_refused(correlations, words):
    fields = {name: RandomField(STANDARD, KERNEL) for name in "abc"}
    with pytest.raises(InputError, match=words):
        RandomInputs({"load": STANDARD}, fields, correlations, dict.fromkeys(fields, SQUARE))


@pytest.mark.parametrize(
    "options", [{}, {"modes": 6}, {"modes": 6, "gaussian_modes": 8, "expansion": "non_gaussian"}]
)
@pytest.mark.parametrize("length", [0.5, 0.9])
def test_pullbacks_are_the_derivatives(options, length):
    fields = {
        "a": RandomField(LogNormal(mean="2 + x", cov=0.3), KERNEL, **options),
        "b": RandomField(Gumbel(mean=5.0, std=1.0), Exponential(length=length), **options),
    }
    variables = {"p": Gumbel(mean=1.0, cov=0.2), "q": STANDARD}
    inputs = RandomInputs(
        variables, fields, {("a", "b"): 0.3, ("p", "q"): -0.5}, dict.fromkeys(fields, SQUARE)
    )
    rng = np.random.default_rng(0)
    u, way = rng.standard_normal((2, 3, inputs.dimension))
    ahead = u + 1e-6 * way
    behind = u - 1e-6 * way
    slopes = {name: rng.standard_normal(values.shape) for name, values in inputs.values(u).items()}
    change = sum(
        ((inputs.values(ahead)[n] - inputs.values(behind)[n]) * slopes[n]).sum(axis=1)
        for n in slopes
    )
    assert (inputs.pullback(u, slopes) * way).sum(axis=1) == pytest.approx(change / 2e-6, rel=1e-6)
    for name, values in inputs.values_at(inputs.reduced(u)).items():
        assert values == pytest.approx(inputs.values(u)[name])


def test_a_warning_that_two_fields_share_is_given_once_with_its_code():
    field = RandomField(STANDARD, Exponential(length=0.25))
    cells = Quadrature(np.array([[0.5], [1.5]]), np.ones(2), spans=1.0)
    inputs = RandomInputs({}, dict.fromkeys("ab", field), None, dict.fromkeys("ab", cells))
    (warning,) = inputs.warnings
    assert warning.startswith("Each of the fields a, b: ")
    assert COARSE_CELLS.matches(warning)
    assert warning.figures == {"share": 1.0, "ratio": 2.0}
